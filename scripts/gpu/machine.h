// What a translated kernel, the executor and the driver share.
#include <fenv.h>
#include <stddef.h>
#include <stdint.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef float f32; typedef double f64;
typedef union {
  u64 u64; u32 u32; u16 u16; u8 u8; s64 s64; s32 s32; s16 s16; s8 s8; f64 f64; f32 f32;
} Register;

// Whatever has not been written holds this: as a float, a huge negative number.
#define RUBBISH 0xF7
#define UNSET {0xF7F7F7F7F7F7F7F7}
// Shared variables lie this far apart, so that an overrun lands in none.
#define SHARED_SPACING (1 << 20)
#define SHARED_VARIABLES 256

enum { GENERIC, GLOBAL, SHARED, LOCAL };
enum { UP, DOWN, BFLY, IDX };
typedef struct Region { char *start; size_t size; int device; struct Region *next; } Region;
typedef struct { u32 tid[3], ntid[3], ctaid[3], nctaid[3], laneid, carry; Region *locals; } Thread;
typedef struct { const char *name; void (*run)(void **); int cooperates, most_threads; } Kernel;
typedef struct { const char *name; void *start; size_t size; } Variable;
// Each list ends with a zero. A shared size of -1 is given at the launch.
typedef struct { const Kernel *kernels; const Variable *variables; const int *shared; } Module;

extern Thread *thread;
extern char shared_window[];
void *checked(int space, u64 address, size_t size, int line);
void barrier(void);
const u32 *exchange(u32 value, u32 members);
u32 shuffle(int mode, u32 value, u32 lane, u32 limits, u32 members, Register *in_range);
u32 ballot(u32 holds, u32 members);
_Noreturn void fault(const char *format, ...);
// Returns what went wrong, or NULL.
const char *execute(const Module *, const Kernel *, const u32 sizes[6], u32 shared_bytes,
                    void **arguments, Region *memory, size_t regions);

// Arithmetic that C lacks or defines otherwise.
#define FLUSH(x) ({ f32 v_ = (x); __builtin_fabsf(v_) < 0x1p-126f ? v_ * 0 : v_; })
// Keeps gcc from doing the arithmetic before the rounding mode is changed.
#define OPAQUE(r) ({ volatile u64 o_ = (r).u64; (Register){o_}; })
#define SATURATE(x) ({ __auto_type w_ = (x); w_ > 1 ? 1 : w_ > 0 ? w_ : 0; })

static inline f64 least(f64 a, f64 b) {
  return a != a ? b : b != b ? a : a < b || (a == b && __builtin_signbit(a)) ? a : b;
}

static inline u64 extract(u64 a, u32 first, u32 length, u32 bits, int is_signed) {
  u64 found = 0;
  u32 top = first + length - 1 < bits ? first + length - 1 : bits - 1;
  u64 sign = is_signed && length ? a >> top & 1 : 0;
  for (u32 i = 0; i < bits; i++)
    found |= (i < length && first + i < bits ? a >> (first + i) & 1 : sign) << i;
  return found;
}

static inline u64 insert(u64 a, u64 into, u32 first, u32 length, u32 bits) {
  for (u32 i = 0; i < length && first + i < bits; i++)
    into = (into & ~(1ul << (first + i))) | (a >> i & 1) << (first + i);
  return into;
}

static inline u32 permute(u32 a, u32 b, u32 choices) {
  u32 found = 0;
  for (int i = 0; i < 4; i++, choices >>= 4) {
    u8 byte = ((u64)b << 32 | a) >> 8 * (choices & 7);
    found |= (u32)(choices & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
  }
  return found;
}
