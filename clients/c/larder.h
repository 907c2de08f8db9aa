/* A client for Larder's frame protocol. It keeps no state, so threads that each have their own socket need no locks. */
#ifndef LARDER_H
#define LARDER_H

#ifdef __cplusplus
extern "C" {
#endif

/* The most bytes in a key or a value. */
#define LARDER_MAX_LENGTH 256

enum larder_status {
    LARDER_OK = 0,
    LARDER_NOT_FOUND = -1,
    /* The server refused the request, or its value has a zero byte and cannot be a C string. */
    LARDER_REFUSED = -2,
    /* A key or value is NULL, is too long or ends in a dot. Nothing was sent. */
    LARDER_INVALID = -3,
    /* The connection failed. Close the socket. */
    LARDER_IO = -4,
    LARDER_NO_MEMORY = -5
};

/*
 * Each call sets `*error` to NULL on success, and otherwise to a message, unless memory has run out. `larder_get` sets
 * `*value` to the value on success, and otherwise to NULL. The caller frees both. Pass NULL for either to ignore it.
 */

/* Returns a blocking socket, or a negative status. */
int larder_connect(const char *host, int port, char **error);

/* These calls return a `larder_status`. */
int larder_get(int fd, const char *key, char **value, char **error);
int larder_put(int fd, const char *key, const char *value, char **error);
int larder_del(int fd, const char *key, char **error);

#ifdef __cplusplus
}
#endif

#endif
