// Prints what becomes of some system calls. Their arguments are invalid, so none has an effect if it is let through.
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <initializer_list>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static void report(const char *name, long result) { printf("%s %s\n", name, result < 0 ? strerrorname_np(errno) : "OK"); }

#define PROBE(name, ...) report(#name, syscall(SYS_##name, __VA_ARGS__))

int main(int argc, char **) {
#ifdef __x86_64__
  if (argc > 1) {
    // The interrupt makes a call in the 32-bit ABI, where 288 is keyctl and 20 is getpid.
    for (int number : {288, 20}) {
      int result;
      asm volatile("int $0x80" : "=a"(result) : "a"(number), "b"(-1) : "memory", "r8", "r9", "r10", "r11");
      errno = -result;
      report("ia32", result);
    }
    report("x32", syscall(0x40000000 | SYS_getpid));
    return 0;
  }
#endif
  PROBE(keyctl, -1);
  PROBE(bpf, -1, 0, 0);
  PROBE(perf_event_open, 0, 0, 0, 0, -1);
  PROBE(io_uring_setup, 0, 0);
  PROBE(socket, AF_VSOCK, -1, 0);
  PROBE(socket, AF_UNIX, -1, 0);
  // The kernel ignores the upper half of a request, so the filter must too.
  PROBE(ioctl, -1, TIOCSTI | 1L << 32, 0);
  PROBE(ioctl, -1, FIONREAD, 0);
  PROBE(ptrace, -1, 0, 0, 0);
  PROBE(personality, 0xffffffff);
}
