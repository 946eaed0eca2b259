// Runs a translated kernel: block after block, and in a block each thread as far as it can go
// before the next, so that a missing barrier shows. One launch at a time.
#undef _FORTIFY_SOURCE
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "machine.h"

#define MOST_THREADS 1024
#define STACK_BYTES (8 << 20)
enum { READY, AT_BARRIER, AT_EXCHANGE, DONE };

// Threads that wait for each other need a stack each.
typedef struct {
  Thread thread;
  void *resume[5];
  int state, started;
  u32 members, offered, seen[32];
} Fibre;

Thread *thread;
char shared_window[(SHARED_VARIABLES + 1) * (size_t)SHARED_SPACING] __attribute__((aligned(1024)));
static size_t shared_sizes[SHARED_VARIABLES + 1], region_count;
static Region *regions;
static Fibre fibres[MOST_THREADS];
static const Kernel *kernel;
static void **arguments, *scheduler[5], *launch[5];
static char message[400];

// Not swapcontext, which makes a system call each time.
static __attribute__((noipa, noreturn)) void jump(void **to) { __builtin_longjmp(to, 1); }
static __attribute__((noipa)) void switch_to(void **to, void **from) {
  if (!__builtin_setjmp(from)) jump(to);
}

void fault(const char *format, ...) {
  va_list values;
  va_start(values, format);
  int used = vsnprintf(message, 200, format, values);
  va_end(values);
  snprintf(message + used, 200, " (block %u, thread %u)", thread->ctaid[0], thread->tid[0]);
  jump(launch);
}

static int holds(const Region *region, u64 address, size_t size) {
  return size <= region->size && address - (u64)region->start <= region->size - size;
}

void *checked(int space, u64 address, size_t size, int line) {
  if (address % size) fault("line %d: misaligned address %#lx", line, address);
  if (space == GENERIC && address - (u64)shared_window < sizeof shared_window)
    space = SHARED, address -= (u64)shared_window;
  if (space == SHARED && address < sizeof shared_window &&
      address % SHARED_SPACING + size <= shared_sizes[address / SHARED_SPACING])
    return shared_window + address;
  if (space == GENERIC || space == LOCAL)
    for (Region *local = thread->locals; local; local = local->next)
      if (holds(local, address, size)) return (void *)address;
  if (space == GENERIC || space == GLOBAL)
    for (size_t i = 0; i < region_count; i++)
      if (holds(&regions[i], address, size)) {
        Region found = regions[i];  // Those in use drift to the front.
        regions[i] = regions[i / 2], regions[i / 2] = found;
        return (void *)address;
      }
  fault("line %d: %zu bytes at %#lx are out of bounds", line, size, address);
}

static void wait_as(int state) {
  Fibre *self = (Fibre *)thread;
  self->state = state;
  switch_to(scheduler, self->resume);
}

void barrier(void) { wait_as(AT_BARRIER); }

const u32 *exchange(u32 value, u32 members) {
  Fibre *self = (Fibre *)thread;
  if (!(members >> thread->laneid & 1)) fault("a lane is not in its own mask");
  self->offered = value, self->members = members;
  wait_as(AT_EXCHANGE);
  return self->seen;
}

u32 shuffle(int mode, u32 value, u32 lane, u32 limits, u32 members, Register *in_range) {
  int own = thread->laneid, segment = limits >> 8 & 31, b = lane & 31;
  int limit = (own & segment) | (limits & 31 & ~segment);
  int from = mode == UP ? own - b : mode == DOWN ? own + b : mode == BFLY ? own ^ b
                                                           : (own & segment) | (b & ~segment);
  in_range->u64 = mode == UP ? from >= limit : from <= limit;
  return exchange(value, members)[in_range->u64 ? from : own];
}

u32 ballot(u32 holds, u32 members) {
  const u32 *seen = exchange(holds, members);
  u32 found = 0;
  for (int lane = 0; lane < 32; lane++) found |= (u32)(seen[lane] == 1) << lane;
  return found;
}

static void serve(void) {
  for (;;) kernel->run(arguments), wait_as(DONE);
}

static __attribute__((noipa)) void resume(Fibre *fibre) {
  static ucontext_t first;
  thread = &fibre->thread;
  if (fibre->started) return switch_to(fibre->resume, scheduler);
  static char *stacks;
  if (!stacks)
    stacks = mmap(0, MOST_THREADS * (size_t)STACK_BYTES, PROT_READ | PROT_WRITE,
                  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (stacks == MAP_FAILED) fault("no memory for the threads' stacks");
  fibre->started = 1;
  getcontext(&first);
  // Staggered, or the tops of all stacks would compete for the same cache lines.
  size_t index = fibre - fibres;
  first.uc_stack = (stack_t){.ss_sp = stacks + index * STACK_BYTES,
                             .ss_size = STACK_BYTES - index * 1088};
  makecontext(&first, serve, 0);
  if (!__builtin_setjmp(scheduler)) setcontext(&first);
}

// Completes an exchange at which all its lanes have arrived, and says whether there was one.
static int complete_exchange(Fibre *warp, int lanes) {
  for (int leader = 0; leader < lanes; leader++) {
    if (warp[leader].state != AT_EXCHANGE) continue;
    u32 members = warp[leader].members, seen[32], arrived = 0, missing = 0;
    memset(seen, RUBBISH, sizeof seen);
    for (int i = 0; i < lanes; i++) {
      if (!(members >> i & 1) || warp[i].state == DONE) continue;
      if (warp[i].state != AT_EXCHANGE || warp[i].members != members) missing = 1;
      arrived |= 1u << i, seen[i] = warp[i].offered;
    }
    if (missing) continue;
    for (int i = 0; i < lanes; i++)
      if (arrived >> i & 1) warp[i].state = READY, memcpy(warp[i].seen, seen, sizeof seen);
    return 1;
  }
  return 0;
}

static void run_together(int threads, int backwards) {
  for (int i = 0; i < threads; i++) fibres[i].state = READY;
  for (int waiting = 1, warps = (threads + 31) / 32; waiting;) {
    for (int w = 0; w < warps; w++) {
      int first = 32 * (backwards ? warps - 1 - w : w);
      int lanes = threads - first < 32 ? threads - first : 32;
      do {
        for (int i = first; i < first + lanes; i++)
          if (fibres[i].state == READY) resume(&fibres[i]);
      } while (complete_exchange(fibres + first, lanes));
    }
    waiting = 0;
    for (int i = 0; i < threads; i++) {
      if (fibres[i].state == AT_EXCHANGE) fault("deadlock: a warp waits for a lane at a barrier");
      if (fibres[i].state == AT_BARRIER) fibres[i].state = READY, waiting = 1;
    }
  }
}

static void place(u32 at[3], u64 index, const u32 sizes[3]) {
  at[0] = index % sizes[0], at[1] = index / sizes[0] % sizes[1], at[2] = index / sizes[0] / sizes[1];
}

static __attribute__((noipa)) void run_grid(const u32 *grid, const u32 *block, int variables) {
  int threads = block[0] * block[1] * block[2];
  for (int i = 0; i < threads; i++) {
    Thread *t = &fibres[i].thread;
    place(t->tid, i, block);
    memcpy(t->ntid, block, sizeof t->ntid), memcpy(t->nctaid, grid, sizeof t->nctaid);
    t->laneid = i % 32, t->locals = NULL;
  }
  for (u64 b = 0; b < (u64)grid[0] * grid[1] * grid[2]; b++) {
    for (int v = 1; v <= variables; v++)
      memset(shared_window + v * (size_t)SHARED_SPACING, RUBBISH, shared_sizes[v]);
    u32 at[3];
    place(at, b, grid);
    for (int i = 0; i < threads; i++) memcpy(fibres[i].thread.ctaid, at, sizeof at);
    if (kernel->cooperates) run_together(threads, b % 2);
    else for (int i = 0; i < threads; i++) thread = &fibres[i].thread, kernel->run(arguments);
  }
}

const char *execute(const Module *module, const Kernel *chosen, const u32 sizes[6],
                    u32 shared_bytes, void **given, Region *memory, size_t count) {
  u64 threads = (u64)sizes[3] * sizes[4] * sizes[5];
  if (!threads || threads > (u64)chosen->most_threads || !sizes[0] || sizes[0] >> 31 ||
      !sizes[1] || sizes[1] > 65535 || !sizes[2] || sizes[2] > 65535)
    return "the grid or the block is empty or too large";
  int variables = 0;
  memset(shared_sizes, 0, sizeof shared_sizes);
  for (const int *size = module->shared; *size; size++)
    shared_sizes[++variables] = *size < 0 ? shared_bytes : (u32)*size;
  kernel = chosen, arguments = given, regions = memory, region_count = count;
  if (__builtin_setjmp(launch)) {
    for (int i = 0; i < MOST_THREADS; i++) fibres[i].started = 0;
    return message;
  }
  run_grid(sizes, sizes + 3, variables);
  return NULL;
}
