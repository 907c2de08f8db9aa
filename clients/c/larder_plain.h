/* The calls of larder.h under the short names and in the argument order that existing programs use. */
#ifndef LARDER_PLAIN_H
#define LARDER_PLAIN_H

#include "larder.h"

static inline int get(char *key, char **value, char **error, int fd) { return larder_get(fd, key, value, error); }

static inline int put(char *key, char *value, char **error, int fd) { return larder_put(fd, key, value, error); }

static inline int del(char *key, char **error, int fd) { return larder_del(fd, key, error); }

#endif
