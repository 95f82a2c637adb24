/* Steps a process's wall clock, and slows, hangs or fills its disk, as files in its working folder say.
 * A file whose name ends with `-` and the variable MEMBER holds for that process alone. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define TEXT 64

/* Whether the file is there. */
static int setting(const char *name, char text[TEXT]) {
    int before = errno, file = open(name, O_RDONLY);
    if (file < 0 && getenv("MEMBER")) {
        snprintf(text, TEXT, "%s-%s", name, getenv("MEMBER"));
        file = open(text, O_RDONLY);
    }
    memset(text, 0, TEXT);
    if (file >= 0) {
        if (read(file, text, TEXT - 1) < 0) text[0] = 0;
        close(file);
    }
    errno = before;
    return file >= 0;
}

/* `clock-step` holds a number of seconds. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    char text[TEXT];
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && setting("clock-step", text)) time->tv_sec += atol(text);
    return result;
}

/* `disk-slow` holds a number of milliseconds. */
static int sync_slowly(long call, int file) {
    char text[TEXT];
    if (setting("disk-slow", text)) usleep(1000 * atol(text));
    while (setting("disk-hangs", text)) usleep(10000);
    return syscall(call, file);
}

int fdatasync(int file) { return sync_slowly(SYS_fdatasync, file); }
int fsync(int file) { return sync_slowly(SYS_fsync, file); }

/* `disk-full` holds a part of the paths for which there is no room. */
ssize_t write(int file, const void *bytes, size_t count) {
    char text[TEXT], link[TEXT], path[4096] = {0};
    if (count > 8 && file > 2 && setting("disk-full", text)) {
        snprintf(link, TEXT, "/proc/self/fd/%d", file);
        if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, text)) {
            errno = ENOSPC;
            return -1;
        }
    }
    return syscall(SYS_write, file, bytes, count);
}
