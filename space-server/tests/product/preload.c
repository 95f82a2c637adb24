/* Steps a process's wall clock, and hangs its syncs, as two files in its working folder say. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* The file `clock-step` holds a number of seconds. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    int file = clock == CLOCK_REALTIME ? open("clock-step", O_RDONLY) : -1;
    if (file >= 0) {
        char text[32] = {0};
        if (read(file, text, sizeof text - 1) > 0) time->tv_sec += atol(text);
        close(file);
    }
    return result;
}

int fdatasync(int file) {
    while (access("disk-hangs", F_OK) == 0) usleep(10000);
    return syscall(SYS_fdatasync, file);
}
