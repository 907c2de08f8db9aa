/* Implements larder.h. Each call sends one frame and reads one frame back, over a blocking socket. */

/* Select the POSIX strerror_r, since the GNU one has another signature. */
#undef _GNU_SOURCE
#undef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L

#include "larder.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { GET = '1', PUT = '2', DEL = '3', SUCCESS = 200, FAILURE = 240, PADDING = '.' };

struct frame {
    unsigned char code;
    char key[LARDER_MAX_LENGTH];
    char value[LARDER_MAX_LENGTH];
};

_Static_assert(sizeof(struct frame) == 513, "a frame is sent as it lies in memory");

static void clear(char **text) {
    if (text) *text = NULL;
}

static int fail(int status, const char *message, char **error) {
    if (error) *error = strdup(message);
    return status;
}

static int fail_with_errno(const char *action, int number, char **error) {
    char cause[128], message[192];
    if (strerror_r(number, cause, sizeof cause) != 0) snprintf(cause, sizeof cause, "error %d", number);
    snprintf(message, sizeof message, "cannot %s: %s", action, cause);
    return fail(LARDER_IO, message, error);
}

/* Returns 0 or an errno. A connect that a signal interrupts goes on by itself, and must not be started again. */
static int connect_fully(int fd, const struct addrinfo *address) {
    if (connect(fd, address->ai_addr, address->ai_addrlen) == 0) return 0;
    if (errno != EINTR) return errno;
    struct pollfd writable = {.fd = fd, .events = POLLOUT};
    while (poll(&writable, 1, -1) < 0) {
        if (errno != EINTR) return errno;
    }
    int outcome = 0;
    socklen_t size = sizeof outcome;
    return getsockopt(fd, SOL_SOCKET, SO_ERROR, &outcome, &size) == 0 ? outcome : errno;
}

/* Returns a socket, or the negative of an errno. */
static int open_socket(const struct addrinfo *address) {
    int fd = socket(address->ai_family, address->ai_socktype, address->ai_protocol);
    if (fd < 0) return -errno;
    int failure = fcntl(fd, F_SETFD, FD_CLOEXEC) == 0 ? connect_fully(fd, address) : errno;
    if (failure == 0) return fd;
    close(fd);
    return -failure;
}

int larder_connect(const char *host, int port, char **error) {
    clear(error);
    if (!host || port < 1 || port > 65535) return fail(LARDER_INVALID, "give a host and a port from 1 to 65535", error);
    char service[16];
    snprintf(service, sizeof service, "%d", port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *addresses = NULL;
    int failure = getaddrinfo(host, service, &hints, &addresses);
    if (failure != 0) return fail(LARDER_IO, gai_strerror(failure), error);
    int fd = -EADDRNOTAVAIL;
    for (const struct addrinfo *address = addresses; address && fd < 0; address = address->ai_next) {
        fd = open_socket(address);
    }
    freeaddrinfo(addresses);
    return fd >= 0 ? fd : fail_with_errno("connect", -fd, error);
}

static int send_frame(int fd, const struct frame *frame, char **error) {
    for (size_t done = 0; done < sizeof *frame;) {
        ssize_t sent = send(fd, (const char *)frame + done, sizeof *frame - done, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR) return fail_with_errno("send", errno, error);
        if (sent > 0) done += (size_t)sent;
    }
    return LARDER_OK;
}

static int receive_frame(int fd, struct frame *frame, char **error) {
    for (size_t done = 0; done < sizeof *frame;) {
        ssize_t received = recv(fd, (char *)frame + done, sizeof *frame - done, 0);
        if (received == 0) return fail(LARDER_IO, "the server closed the connection", error);
        if (received < 0 && errno != EINTR) return fail_with_errno("receive", errno, error);
        if (received > 0) done += (size_t)received;
    }
    return LARDER_OK;
}

static int exchange(int fd, const struct frame *request, struct frame *reply, char **error) {
    int status = send_frame(fd, request, error);
    if (status == LARDER_OK) status = receive_frame(fd, reply, error);
    if (status == LARDER_OK && reply->code != FAILURE &&
        (reply->code != SUCCESS || memcmp(reply->key, request->key, sizeof reply->key) != 0)) {
        status = fail(LARDER_IO, "the reply does not answer the request. Is this the frame port?", error);
    }
    /* Shut a failed socket down, or a late reply could be mistaken for the reply to the next request. */
    if (status != LARDER_OK) shutdown(fd, SHUT_RDWR);
    return status;
}

/* Copies `text` into a frame's field and pads it. Returns 0 if the field cannot hold `text`. */
static int fill(char *field, const char *text) {
    if (!text) return 0;
    size_t length = strnlen(text, LARDER_MAX_LENGTH + 1);
    if (length > LARDER_MAX_LENGTH || (length > 0 && text[length - 1] == PADDING)) return 0;
    memset(field, PADDING, LARDER_MAX_LENGTH);
    memcpy(field, text, length);
    return 1;
}

static int interpret(const struct frame *reply, char **value, char **error) {
    size_t length = sizeof reply->value;
    while (length > 0 && reply->value[length - 1] == PADDING) length--;
    char text[LARDER_MAX_LENGTH + 1] = {0};
    memcpy(text, reply->value, length);
    if (reply->code == FAILURE) {
        return fail(strstr(text, "key not found") ? LARDER_NOT_FOUND : LARDER_REFUSED, text, error);
    }
    if (!value) return LARDER_OK;
    if (strlen(text) != length) return fail(LARDER_REFUSED, "the value has a zero byte", error);
    *value = strdup(text);
    return *value ? LARDER_OK : fail(LARDER_NO_MEMORY, "out of memory", error);
}

static int call(int fd, unsigned char code, const char *key, const char *argument, char **value, char **error) {
    struct frame request = {.code = code}, reply = {0};
    clear(value);
    clear(error);
    if (!fill(request.key, key)) {
        return fail(LARDER_INVALID, "a key must be a string of up to 256 bytes that does not end in a dot", error);
    }
    if (!fill(request.value, argument)) {
        return fail(LARDER_INVALID, "a value must be a string of up to 256 bytes that does not end in a dot", error);
    }
    int status = exchange(fd, &request, &reply, error);
    return status == LARDER_OK ? interpret(&reply, value, error) : status;
}

int larder_get(int fd, const char *key, char **value, char **error) { return call(fd, GET, key, "", value, error); }

int larder_put(int fd, const char *key, const char *value, char **error) {
    return call(fd, PUT, key, value, NULL, error);
}

int larder_del(int fd, const char *key, char **error) { return call(fd, DEL, key, "", NULL, error); }
