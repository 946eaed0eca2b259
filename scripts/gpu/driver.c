// A stand-in for libcuda, with STAND_IN_DEVICES A100s whose memory is the host's. Every call is
// done when it returns. What is not defined here fails in XLA as a missing symbol.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include "machine.h"

enum { INVALID_VALUE = 1, OUT_OF_MEMORY = 2, UNAVAILABLE = 46, INVALID_PTX = 218 };
enum { NOT_FOUND = 500, FAULTED = 700 };
enum { HOST = -1, MOST_DEVICES = 8, MOST_REGIONS = 1 << 16, GAP = 1 << 16 };
typedef struct { const Module *module; int from_xla; } Loaded;
typedef struct { Loaded loaded; const Kernel *kernel; } Function;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Region regions[MOST_REGIONS];
static size_t region_count, used[MOST_DEVICES];
static int faulted[MOST_DEVICES];
static __thread long context;  // The device's number, plus one.
#define DEVICE (context ? (int)context - 1 : 0)

static long setting(const char *name, long otherwise) {
  return getenv(name) ? atol(getenv(name)) : otherwise;
}

static void record(const char *format, ...) {
  FILE *log = getenv("STAND_IN_LOG") ? fopen(getenv("STAND_IN_LOG"), "ae") : NULL;
  if (!log) return;
  va_list values;
  va_start(values, format), vfprintf(log, format, values), va_end(values);
  fclose(log);
}

static int fail(int code, const char *where, const char *why) {
  fprintf(stderr, "stand-in GPU: %s: %s\n", where, why);
  record("failure %s: %s\n", where, why);
  return code;
}

// Devices and contexts

static size_t memory_size(void) { return setting("STAND_IN_MEMORY", 1l << 32); }
static int fresh(void **handle) { *handle = calloc(1, 8); return 0; }
#define ANSWERS(name, type, value) int name(type *answer) { *answer = value; return 0; }
ANSWERS(cuDeviceGetCount, int, setting("STAND_IN_DEVICES", 1))
ANSWERS(cuDriverGetVersion, int, CUDA_VERSION)
ANSWERS(cudaDriverGetVersion, int, CUDA_VERSION)
ANSWERS(cudaRuntimeGetVersion, int, CUDA_VERSION)
ANSWERS(cuDeviceTotalMem_v2, size_t, memory_size())
ANSWERS(cuCtxGetCurrent, long, context)
ANSWERS(cuCtxGetDevice, int, DEVICE)
ANSWERS(cuDeviceCanAccessPeer, int, 1)
ANSWERS(cudaGetDeviceCount, int, setting("STAND_IN_DEVICES", 1))
ANSWERS(cuFuncGetAttribute, int, 0)
ANSWERS(cuOccupancyMaxActiveBlocksPerMultiprocessorWithFlags, int, 1)
ANSWERS(cuMemGetAllocationGranularity, size_t, 4)  // So that no padding hides an overrun.
ANSWERS(cuEventElapsedTime, float, 1)
int cuDeviceGet(int *device, int i) { *device = i; return 0; }
int cuDeviceGetName(char *name, int size) { snprintf(name, size, "A100 stand-in"); return 0; }
int cuDeviceGetPCIBusId(char *id, int size, int i) { snprintf(id, size, "0000:0%d:00.0", i); return 0; }
int cuDevicePrimaryCtxGetState(int i, unsigned *flags, int *active) { *flags = *active = 0; return 0; }
int cuDeviceGetUuid(char *uuid, int i) { memset(uuid, i, 16); return 0; }
int cuDevicePrimaryCtxRetain(long *found, int device) {
  static int held;
  const char *exclusive = getenv("STAND_IN_EXCLUSIVE");
  // XLA opens its devices on several threads, which must share one file to share its lock.
  static pthread_mutex_t opening = PTHREAD_MUTEX_INITIALIZER;
  pthread_mutex_lock(&opening);
  if (exclusive && !held) held = open(exclusive, O_CREAT | O_RDWR | O_CLOEXEC, 0600);
  pthread_mutex_unlock(&opening);
  if (exclusive && flock(held, LOCK_EX | LOCK_NB)) return UNAVAILABLE;
  record("open %d\n", getpid());
  *found = device + 1;
  return 0;
}
int cuDevicePrimaryCtxReset_v2(int device) { faulted[device] = 0; return 0; }
int cuCtxSetCurrent(long chosen) { context = chosen; return 0; }
int cuCtxGetStreamPriorityRange(int *least, int *most) { *least = *most = 0; return 0; }
int cuStreamCreate(void **stream) { return fresh(stream); }
int cuStreamCreateWithPriority(void **stream) { return fresh(stream); }
int cuEventCreate(void **event) { return fresh(event); }
int cuStreamIsCapturing(void *stream, int *capturing) { *capturing = 0; return 0; }
int cuLaunchHostFunc(void *stream, void (*call)(void *), void *data) { call(data); return 0; }
int nvmlSystemGetDriverVersion(char *text, int size) { snprintf(text, size, "575.0.0"); return 0; }
int cudnnGetProperty(int which, int *value) { *value = (int[]){9, 99, 0}[which]; return 0; }
size_t cudnnGetVersion(void) { return 99900; }

int cuGetErrorName(int code, const char **name) {
  *name = code == OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY"
        : code == UNAVAILABLE ? "CUDA_ERROR_DEVICE_UNAVAILABLE"
        : code == INVALID_PTX ? "CUDA_ERROR_INVALID_PTX"
        : code == FAULTED ? "CUDA_ERROR_ILLEGAL_ADDRESS" : "CUDA_ERROR_UNKNOWN";
  return 0;
}
int cuGetErrorString(int code, const char **text) { *text = "from the stand-in"; return 0; }

// Indexed by CUdevice_attribute.
int cuDeviceGetAttribute(int *value, unsigned attribute) {
  static const int a100[] = {
      [1] = 1024, 1024, 1024, 64, 2147483647, 65535, 65535, 49152, [10] = 32, [12] = 65536, 1410000,
      [16] = 108, [36] = 1593000, 5120, 40 << 20, 2048, [75] = 8, [81] = 167936, 65536,
      [97] = 166912, [102] = 1, [106] = 32};
  *value = attribute < sizeof a100 / sizeof *a100 ? a100[attribute] : 0;
  return 0;
}

// With nothing queued, there is nothing for these to do.
#define SUCCEEDS(name) int name(void) { return 0; }
SUCCEEDS(cuInit) SUCCEEDS(cuDevicePrimaryCtxSetFlags_v2) SUCCEEDS(cuDevicePrimaryCtxRelease_v2)
SUCCEEDS(cuCtxSynchronize) SUCCEEDS(cuStreamSynchronize) SUCCEEDS(cuStreamQuery)
SUCCEEDS(cuStreamWaitEvent) SUCCEEDS(cuStreamDestroy_v2) SUCCEEDS(cuEventRecord)
SUCCEEDS(cuEventQuery) SUCCEEDS(cuEventSynchronize) SUCCEEDS(cuEventDestroy_v2)
SUCCEEDS(cuFuncSetAttribute) SUCCEEDS(cuFuncSetCacheConfig) SUCCEEDS(cuModuleUnload)
SUCCEEDS(cuMemSetAccess) SUCCEEDS(cuMemRelease) SUCCEEDS(cuCtxEnablePeerAccess)
SUCCEEDS(cudaPeekAtLastError) SUCCEEDS(cudaGetLastError)
SUCCEEDS(nvmlInit_v2) SUCCEEDS(nvmlShutdown) SUCCEEDS(nvmlDeviceGetHandleByPciBusId_v2)
SUCCEEDS(nvmlDeviceGetCurrPcieLinkGeneration) SUCCEEDS(nvmlDeviceGetCurrPcieLinkWidth)
SUCCEEDS(nvmlDeviceGetNvLinkState) SUCCEEDS(nvmlDeviceGetFieldValues)
SUCCEEDS(nvmlSystemGetConfComputeState) SUCCEEDS(nvmlDeviceGetMigMode)
SUCCEEDS(nvmlDeviceGetGpuFabricInfoV)
SUCCEEDS(cudnnCreate) SUCCEEDS(cudnnDestroy) SUCCEEDS(cudnnSetStream)
SUCCEEDS(cublasCreate_v2) SUCCEEDS(cublasDestroy_v2) SUCCEEDS(cublasLtCreate) SUCCEEDS(cublasLtDestroy)

// Memory

static void add_region(void *start, size_t size, int device) {
  pthread_mutex_lock(&lock);
  if (region_count == MOST_REGIONS) fail(0, "memory", "too many allocations"), abort();
  regions[region_count++] = (Region){start, size, device};
  if (device != HOST) used[device] += size;
  pthread_mutex_unlock(&lock);
}

int cuMemAddressReserve(void **start, size_t size) {
  *start = mmap(0, size + GAP, PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  return *start == MAP_FAILED ? OUT_OF_MEMORY : 0;
}
int cuMemAddressFree(void *start, size_t size) { return munmap(start, size + GAP); }

int cuMemCreate(long *handle, size_t size) {
  *handle = DEVICE + 1;
  return used[DEVICE] + size > memory_size() ? OUT_OF_MEMORY : 0;
}

int cuMemMap(void *start, size_t size, size_t offset, long handle) {
  add_region(memset(start, RUBBISH, size < 1 << 26 ? size : 1 << 26), size, handle - 1);
  return 0;
}

static size_t remove_region(void *start) {
  size_t size = 0;
  pthread_mutex_lock(&lock);
  for (Region *region = regions; !size && region < regions + region_count; region++)
    if (region->start == start) {
      size = region->size;
      if (region->device != HOST) used[region->device] -= size;
      *region = regions[--region_count];
    }
  pthread_mutex_unlock(&lock);
  return size;
}

int cuMemUnmap(void *start) { return remove_region(start) ? 0 : INVALID_VALUE; }
int cuMemFree_v2(void *start) { return start ? cuMemAddressFree(start, remove_region(start)) : 0; }
int cuMemFreeHost(void *start) { return cuMemFree_v2(start); }
int cuMemAlloc_v2(void **start, size_t size) {
  long handle;
  return cuMemCreate(&handle, size) ?: cuMemAddressReserve(start, size) ?: cuMemMap(*start, size, 0, handle);
}
int cuMemHostAlloc(void **start, size_t size) {
  return cuMemAddressReserve(start, size) ?: (add_region(*start, size, HOST), 0);
}
int cuMemGetInfo_v2(size_t *free, size_t *all) { *all = memory_size(), *free = *all - used[DEVICE]; return 0; }

static Region region_of(char *start, size_t size) {
  Region found = {0};
  pthread_mutex_lock(&lock);
  for (Region *region = regions; region < regions + region_count; region++)
    if (region->start <= start && start + size <= region->start + region->size) found = *region;
  pthread_mutex_unlock(&lock);
  return found;
}

int cuPointerGetAttribute(void *value, int attribute, void *address) {
  enum { CONTEXT = 1, MEMORY_TYPE = 2, IS_MANAGED = 8, ORDINAL = 9, START = 11, SIZE = 12 };
  Region region = region_of(address, 1);
  if (!region.start) return INVALID_VALUE;
  switch (attribute) {
    case CONTEXT: *(long *)value = region.device + 1; return 0;
    case MEMORY_TYPE: *(int *)value = region.device == HOST ? 1 : 2; return 0;
    case IS_MANAGED: *(char *)value = 0; return 0;
    case ORDINAL: *(int *)value = region.device; return 0;
    case START: *(char **)value = region.start; return 0;
    case SIZE: *(size_t *)value = region.size; return 0;
  }
  return INVALID_VALUE;
}

// This one succeeds for memory that the driver does not know.
int cuPointerGetAttributes(unsigned count, int *attributes, void **values, void *address) {
  while (count--) cuPointerGetAttribute(values[count], attributes[count], address);
  return 0;
}

static int outside(void *start, size_t size) {
  if (size && !region_of(start, size).start) return fail(INVALID_VALUE, "copy", "out of bounds");
  return faulted[DEVICE];
}

#define COPIES(name, error) \
  int name(void *to, void *from, size_t size) { return (error) ?: (memmove(to, from, size), 0); }
COPIES(cuMemcpyHtoD_v2, outside(to, size)) COPIES(cuMemcpyHtoDAsync_v2, outside(to, size))
COPIES(cuMemcpyDtoH_v2, outside(from, size)) COPIES(cuMemcpyDtoHAsync_v2, outside(from, size))
COPIES(cuMemcpyDtoDAsync_v2, outside(to, size) ?: outside(from, size))
COPIES(cuMemcpyAsync, faulted[DEVICE])

#define FILLS(name, type) \
  int name(type *to, type value, size_t count) { \
    int error = outside((char *)to, count * sizeof value); \
    while (!error && count--) to[count] = value; \
    return error; \
  }
FILLS(cuMemsetD8_v2, u8) FILLS(cuMemsetD8Async, u8) FILLS(cuMemsetD32_v2, u32) FILLS(cuMemsetD32Async, u32)

// Kernels

// STAND_IN_TRANSLATE is a command that turns the PTX in a file into a library in the same file.
int cuModuleLoadData(Loaded **loaded, const char *ptx) {
  char *path, *command, why[400] = "the translator failed";
  if (asprintf(&path, "%s/module-XXXXXX", getenv("STAND_IN_FOLDER")) < 0) return OUT_OF_MEMORY;
  FILE *file = fdopen(mkostemp(path, O_CLOEXEC), "w");
  if (!file) return fail(INVALID_PTX, path, "cannot be written");
  fputs(ptx, file), fclose(file);
  if (asprintf(&command, "%s \"$STAND_IN_FOLDER\"%s", getenv("STAND_IN_TRANSLATE"),
               strrchr(path, '/')) < 0) return OUT_OF_MEMORY;
  FILE *output = popen(command, "re");
  if (fgets(why, sizeof why, output)) why[strcspn(why, "\n")] = 0;
  int status = pclose(output);
  void *library = status ? NULL : dlopen(path, RTLD_NOW);
  unlink(path), free(path), free(command);
  if (!library) return fail(INVALID_PTX, "PTX", status ? why : dlerror());
  *loaded = malloc(sizeof **loaded);
  **loaded = (Loaded){dlsym(library, "module"), !strncmp(ptx, "// XLA\n", 7)};
  for (const Variable *variable = (*loaded)->module->variables; variable->name; variable++)
    add_region(variable->start, variable->size, DEVICE);
  return 0;
}
int cuModuleLoadDataEx(Loaded **loaded, const char *ptx) { return cuModuleLoadData(loaded, ptx); }
int cuModuleLoadFatBinary(Loaded **loaded, const char *ptx) { return cuModuleLoadData(loaded, ptx); }

int cuModuleGetFunction(Function **function, Loaded *loaded, const char *name) {
  for (const Kernel *kernel = loaded->module->kernels; kernel->name; kernel++)
    if (!strcmp(kernel->name, name)) {
      *function = malloc(sizeof **function);
      **function = (Function){*loaded, kernel};
      return 0;
    }
  return NOT_FOUND;
}

int cuModuleGetGlobal_v2(void **start, size_t *size, Loaded *loaded, const char *name) {
  for (const Variable *variable = loaded->module->variables; variable->name; variable++)
    if (!strcmp(variable->name, name)) {
      if (start) *start = variable->start;
      if (size) *size = variable->size;
      return 0;
    }
  return NOT_FOUND;
}

// As on a GPU, a device that has faulted does nothing more.
static int launch(Function *function, const u32 sizes[6], u32 shared_bytes, void **arguments) {
  static Region reachable[MOST_REGIONS];
  if (faulted[DEVICE]) return FAULTED;
  const char *spoilt = function->loaded.from_xla ? NULL : getenv("STAND_IN_LAUNCH");
  if (spoilt) {
    record("spoilt launch\n");
    if (!strcmp(spoilt, "aborts")) abort();
    return faulted[DEVICE] = strcmp(spoilt, "faults") ? 0 : FAULTED;
  }
  pthread_mutex_lock(&lock);
  size_t count = 0;
  for (size_t i = region_count; i--;)
    if (regions[i].device == DEVICE) reachable[count++] = regions[i];
  const char *name = function->kernel->name, *why;
  why = execute(function->loaded.module, function->kernel, sizes, shared_bytes, arguments, reachable, count);
  record("launch %d %s %s %u %u\n", DEVICE, function->loaded.from_xla ? "xla" : "own", name,
         sizes[0] * sizes[1] * sizes[2], sizes[3] * sizes[4] * sizes[5]);
  if (why) faulted[DEVICE] = fail(FAULTED, name, why);
  pthread_mutex_unlock(&lock);
  return faulted[DEVICE];
}

int cuLaunchKernel(Function *function, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz,
                   u32 shared_bytes, void *stream, void **arguments) {
  return launch(function, (u32[]){gx, gy, gz, bx, by, bz}, shared_bytes, arguments);
}
int cuLaunchKernelEx(const u32 *configuration, Function *function, void **arguments) {
  return launch(function, configuration, configuration[6], arguments);
}
