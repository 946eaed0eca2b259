// The age-triage model with a draw in each SIMD lane and every constant compiled in: about the
// most that a CPU can do on this job. BRACKETS comes from triage.py.
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define WIDTH 16
#elif defined(__AVX__)
#define WIDTH 8
#else
#define WIDTH 4
#endif

using Lanes = float __attribute__((vector_size(WIDTH * sizeof(float)), aligned(sizeof(float))));

struct Bracket { float people, to_ward, to_icu, unbedded, icu_risk, ward_risk, home_risk; };
struct Stocks { Lanes s, e, p, a, y, h, c, d; };
static constexpr Bracket brackets[7] = {BRACKETS};

// Gives out up to `need` of what is `free`.
static inline Lanes take(Lanes need, Lanes &free) {
  Lanes given = need < free ? need : free;
  free -= given;
  return given;
}

extern "C" int lanes() { return WIDTH; }

extern "C" void simulate(int tiles, int days, const Lanes *parameters, Lanes *out) {
#pragma omp parallel for
  for (int tile = 0; tile < tiles; ++tile) {
#if defined(__x86_64__)
    _mm_setcsr(_mm_getcsr() | 0x8040);
#endif
    Stocks x[7] = {};
    float everyone = 10;
    for (int k = 0; k < 7; ++k) x[k].s += brackets[k].people, everyone += brackets[k].people;
    x[1].e += 10;
    const Lanes silent = parameters[tiles + tile], onset = 1 / parameters[2 * tiles + tile];
    const Lanes beta = parameters[tile] / ((14.5f - 2.5f * silent) * everyone);
    Lanes force = {};
    for (long day = 0; day < days; ++day) {
      Lanes ward = Lanes{} + 501470, icu = Lanes{} + 31482, spreading = {}, mild = {}, grave = {}, dead = {};
#pragma GCC unroll 7
      for (int k = 0; k < 7; ++k) {
        const Bracket b = brackets[k];
        Stocks &n = x[k];
        const Lanes unbedded = n.h - take(n.h, ward), in_icu = take(n.c, icu);
        const Lanes waiting = n.c - in_icu, in_ward = take(waiting, ward);
        n.d += unbedded * (b.unbedded / 11) + in_icu * (b.icu_risk / 13) + in_ward * (b.ward_risk / 13) +
               (waiting - in_ward) * (b.home_risk / 13);
        n.h = n.h * (10 / 11.f) + n.y * (b.to_ward / 12.5f);
        n.c = n.c * (12 / 13.f) + n.y * (b.to_icu / 12.5f);
        const Lanes half = n.p * 0.5f, infected = n.s * force, incubated = n.e * onset;
        n.y = n.y * 0.92f + half * (1 - silent);
        n.a = n.a * 0.9f + half * silent;
        n.p = half + incubated;
        n.e += infected - incubated;
        n.s -= infected;
        spreading += n.p + n.a + n.y, mild += n.h, grave += n.c, dead += n.d;
      }
      force = beta * spreading;
      Lanes *row = out + (tile * (long)days + day) * 3;
      row[0] = mild, row[1] = grave, row[2] = dead;
    }
  }
}
