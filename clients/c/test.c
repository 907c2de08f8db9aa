/* Tests the client against a server, whose frame port is the only argument, and against fake peers. */
#define _POSIX_C_SOURCE 200809L

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include "larder_plain.h"

#define CHECK(condition) check(condition, #condition, __LINE__)

enum { FRAME = 513, THREADS = 8 };

static int port;

static void check(int holds, const char *condition, int line) {
    if (holds) return;
    fprintf(stderr, "test.c:%d: %s is false\n", line, condition);
    exit(EXIT_FAILURE);
}

/* Returns whether `text` equals `expected`, and frees `text`. */
static int is(char *text, const char *expected) {
    int is_equal = text && strcmp(text, expected) == 0;
    free(text);
    return is_equal;
}

static int connect_to_server(void) {
    int fd = larder_connect("localhost", port, NULL);
    CHECK(fd >= 0);
    return fd;
}

static void a_value_is_put_read_and_deleted(int fd) {
    char *value, *error;
    CHECK(put("a.key", "1.5", &error, fd) == 0 && !error);
    CHECK(get("a.key", &value, &error, fd) == 0 && is(value, "1.5") && !error);
    CHECK(del("a.key", &error, fd) == 0 && !error);
    CHECK(get("a.key", &value, &error, fd) == LARDER_NOT_FOUND && !value && is(error, "ERROR: GET key not found"));
    CHECK(del("a.key", &error, fd) == LARDER_NOT_FOUND && is(error, "Error: DEL key not found"));
}

static void only_what_a_field_can_hold_is_sent(int fd) {
    char too_long[LARDER_MAX_LENGTH + 2] = {0}, *value;
    memset(too_long, 'x', LARDER_MAX_LENGTH + 1);
    const char *unfit[] = {too_long, "end.", NULL}, *fit[] = {too_long + 1, ".start", ""};
    for (int i = 0; i < 3; i++) {
        CHECK(larder_put(fd, unfit[i], "v", NULL) == LARDER_INVALID);
        CHECK(larder_put(fd, "k", unfit[i], NULL) == LARDER_INVALID);
        CHECK(larder_put(fd, fit[i], fit[i], NULL) == 0);
        CHECK(larder_get(fd, fit[i], &value, NULL) == 0 && is(value, fit[i]));
    }
}

static void *count_on_own_socket(void *unused) {
    int fd = connect_to_server();
    char key[32], number[32], *value;
    snprintf(key, sizeof key, "socket %d", fd);
    for (int i = 0; i < 100; i++) {
        snprintf(number, sizeof number, "%d", i);
        CHECK(larder_put(fd, key, number, NULL) == 0);
        CHECK(larder_get(fd, key, &value, NULL) == 0 && is(value, number));
    }
    close(fd);
    return unused;
}

static void threads_do_not_disturb_each_other(void) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) CHECK(pthread_create(&threads[i], NULL, count_on_own_socket, NULL) == 0);
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
}

/* Builds a reply frame for the key "k" in a static buffer. */
static const char *reply(unsigned char code, const char *value, size_t length) {
    static char frame[FRAME];
    memset(frame, '.', FRAME);
    frame[0] = (char)code;
    frame[1] = 'k';
    memcpy(frame + 1 + LARDER_MAX_LENGTH, value, length);
    return frame;
}

struct dribble {
    int fd;
    pthread_t caller;
};

static void *dribble_and_interrupt(void *argument) {
    const struct dribble *dribble = argument;
    const char *frame = reply(200, "slow", 4);
    for (int i = 0; i < FRAME; i++) {
        pthread_kill(dribble->caller, SIGUSR1);
        if (i % 32 == 0) sched_yield();
        CHECK(write(dribble->fd, frame + i, 1) == 1);
    }
    return NULL;
}

static void ignore(int number) { (void)number; }

static void short_reads_and_signals_change_nothing(void) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    struct sigaction without_restart = {.sa_handler = ignore};
    CHECK(sigaction(SIGUSR1, &without_restart, NULL) == 0);
    struct dribble dribble = {ends[1], pthread_self()};
    pthread_t peer;
    char *value;
    CHECK(pthread_create(&peer, NULL, dribble_and_interrupt, &dribble) == 0);
    CHECK(larder_get(ends[0], "k", &value, NULL) == 0 && is(value, "slow"));
    pthread_join(peer, NULL);
    close(ends[0]);
    close(ends[1]);
}

/* Returns the status of a GET whose peer sends `length` bytes of `frame` and then closes. */
static int get_from_script(const char *key, const char *frame, ssize_t length) {
    int ends[2];
    char *value, *error;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    CHECK(write(ends[1], frame, (size_t)length) == length && shutdown(ends[1], SHUT_WR) == 0);
    int status = larder_get(ends[0], key, &value, &error);
    CHECK(!value && error);
    free(error);
    close(ends[0]);
    close(ends[1]);
    return status;
}

static void a_bad_reply_is_an_error(void) {
    CHECK(get_from_script("k", reply(200, "v", 1), FRAME - 1) == LARDER_IO);
    CHECK(get_from_script("k", reply('-', "v", 1), FRAME) == LARDER_IO);
    CHECK(get_from_script("other", reply(200, "v", 1), FRAME) == LARDER_IO);
    CHECK(get_from_script("k", reply(200, "a\0b", 3), FRAME) == LARDER_REFUSED);
    CHECK(get_from_script("k", reply(240, "Error: out of memory", 20), FRAME) == LARDER_REFUSED);
}

static void a_closed_peer_raises_no_signal(void) {
    int ends[2];
    char *error;
    CHECK(signal(SIGPIPE, SIG_DFL) != SIG_ERR && socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    close(ends[1]);
    CHECK(larder_del(ends[0], "k", &error) == LARDER_IO && is(error, "cannot send: Broken pipe"));
    close(ends[0]);
}

static void a_reply_after_a_timeout_is_never_read(void) {
    int ends[2];
    struct timeval moment = {.tv_usec = 1};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    CHECK(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &moment, sizeof moment) == 0);
    CHECK(larder_get(ends[0], "k", NULL, NULL) == LARDER_IO);
    send(ends[1], reply(200, "late", 4), FRAME, MSG_NOSIGNAL);
    CHECK(larder_get(ends[0], "k", NULL, NULL) == LARDER_IO);
    close(ends[0]);
    close(ends[1]);
}

int main(int count, char **arguments) {
    CHECK(count == 2);
    port = atoi(arguments[1]);
    CHECK(larder_connect("localhost", 70000, NULL) == LARDER_INVALID);
    int fd = connect_to_server();
    a_value_is_put_read_and_deleted(fd);
    only_what_a_field_can_hold_is_sent(fd);
    close(fd);
    threads_do_not_disturb_each_other();
    short_reads_and_signals_change_nothing();
    a_bad_reply_is_an_error();
    a_closed_peer_raises_no_signal();
    a_reply_after_a_timeout_is_never_read();
    puts("all passed");
    return EXIT_SUCCESS;
}
