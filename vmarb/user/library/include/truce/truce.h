/* libtruce: memory objects with a pager or a replacement policy of the program's own.
 *
 * Run the program under `truce run`. Every function that returns an int gives 0 or an errno value,
 * and truce_last_error then has the reason in words. All may be called from any thread.
 *
 * An object's callbacks run one at a time, on a thread of the object's own, with signals blocked.
 * They must not touch the object's memory. Of its functions they may call only truce_unlock,
 * truce_unpin, truce_deactivate, truce_will_need and those that take it as const.
 */

#ifndef TRUCE_TRUCE_H_
#define TRUCE_TRUCE_H_

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

typedef struct truce_object truce_object;

/* ---- External pagers ---- */

typedef enum truce_data {
  TRUCE_DATA_PROVIDED,
  TRUCE_DATA_UNAVAILABLE, /* The page is zeros. */
  TRUCE_DATA_ERROR        /* A touch raises SIGBUS, until the page is flushed. */
} truce_data;

/* Each call is for one page. The last page ends where the object does. */
typedef struct truce_pager {
  void* context;
  truce_data (*read)(void* context, size_t offset, void* data, size_t size);
  /* Takes a dirty page back, and returns 0 or an errno value. A page that it refuses is kept, and
   * offered again. May be null for a read-only object. */
  int (*write)(void* context, size_t offset, const void* data, size_t size);
  /* A thread waits for a locked page. May be null. */
  void (*unlock_request)(void* context, truce_object* object, size_t offset, size_t size);
} truce_pager;

/* ---- Policies ---- */

typedef enum truce_event {
  TRUCE_PAGE_ENTERED,     /* It is cached, and may be chosen. Always sent. */
  TRUCE_PAGE_LEFT,        /* Flushed, pinned or evicted without being chosen. Always sent. */
  TRUCE_PAGE_REFERENCED,  /* It was touched while inactive. */
  TRUCE_PAGE_ACTIVATED,   /* It is wholly mapped again, so touches are not reported. */
  TRUCE_PAGE_DEACTIVATED, /* Its first 4 KiB are unmapped, to detect the next touch of them. */
  TRUCE_PAGE_DIRTIED,     /* Found written, when it was deactivated or written back. */
  TRUCE_PAGE_CLEANED
} truce_event;

#define TRUCE_EVENT_BIT(event) (1U << (event))

/* Pages are numbered from 0. Events come in order and in batches, always before a choice. */
typedef struct truce_policy {
  void* context;
  unsigned events; /* The TRUCE_EVENT_BITs that it subscribes to. */
  void (*notify)(void* context, truce_event event, size_t page);
  /* Names up to `count` pages to evict, forgets them, and returns how many it named. */
  size_t (*choose)(void* context, size_t* pages, size_t count);
} truce_policy;

/* Fills `policy` with a new copy of a built-in one, which runs in this process: a start for a
 * policy that changes only a little. Destroy it after the one object that uses it. */
int truce_policy_create(const char* name, truce_policy* policy);
void truce_policy_destroy(truce_policy* policy);

/* ---- Objects ---- */

enum {
  TRUCE_READ_ONLY = 1,  /* Needs a pager, or a file. */
  TRUCE_KEEP_CACHED = 2 /* truce_unmap leaves the pages cached. */
};

/* Start from TRUCE_OBJECT_OPTIONS_INIT. Later versions add fields at the end. */
typedef struct truce_object_options {
  size_t struct_size;
  size_t size;
  size_t page_size; /* A power of two from 4 KiB to 1 MiB. 0 means 4 KiB. */
  unsigned flags;
  const truce_pager* pager;   /* Null: zero-filled, and backed by swap. It is copied. */
  const char* policy_name;    /* A built-in policy. Null: the default. */
  const truce_policy* policy; /* Or one of the program's. It is copied. */
} truce_object_options;

#define TRUCE_OBJECT_OPTIONS_INIT \
  { sizeof(truce_object_options), 0, 0, 0, 0, 0, 0 }

/* The object is mapped. Change the mapping only through this library; MADV_DONTNEED is fine on an
 * object with no pager. A child of fork inherits no object. */
int truce_object_create(const truce_object_options* options, truce_object** object);

/* An object that processes share: the first `size` bytes of a file, or all of it for 0. A file on a
 * Truce mount is in the file pool, under the mount's policy. Needs no `truce run`. Such an object
 * can be written back, flushed and given to truce_deactivate and truce_will_need. */
int truce_object_share(int fd, size_t size, unsigned flags, truce_object** object);

/* Writes dirty pages back, and frees the object. If that fails the object stays as it is. An object
 * that is never destroyed, like one that is discarded, writes nothing more. */
int truce_object_destroy(truce_object* object);
void truce_object_discard(truce_object* object);

void* truce_object_data(const truce_object* object);
size_t truce_object_size(const truce_object* object);

/* In pages. Later versions add fields at the end. */
typedef struct truce_stats {
  uint64_t cached; /* Pages that the policy could choose to evict now. */
  uint64_t pinned;
  uint64_t page_ins;
  uint64_t evictions;
  uint64_t overruled;    /* Victims chosen by the default policy in place of the object's. */
  uint64_t double_paged; /* Sent on towards swap because the pager had not taken them in time. */
} truce_stats;

int truce_object_stats(const truce_object* object, truce_stats* stats, size_t stats_size);

/* ---- Ranges. Each call applies to all pages that its range touches. ---- */

/* For an object with a pager. */

/* Returns once the pager has all that was written before the call. The pages stay cached. */
int truce_write_back(truce_object* object, size_t offset, size_t size);
/* The same, and then drops them, so that the next touch asks the pager again. */
int truce_flush(truce_object* object, size_t offset, size_t size);
/* From its return until the unlock, any touch waits. */
int truce_lock(truce_object* object, size_t offset, size_t size);
int truce_unlock(truce_object* object, size_t offset, size_t size);
/* Between these a touch is a segmentation fault. Unmapping flushes, unless TRUCE_KEEP_CACHED is
 * set. The address stays the same. */
int truce_unmap(truce_object* object);
int truce_map(truce_object* object);

/* Hints, for any object. */

/* These pages are evicted first in the process, whatever the policy. Their data is kept. */
int truce_deactivate(truce_object* object, size_t offset, size_t size);
/* Pages the range in, in the background. */
int truce_will_need(truce_object* object, size_t offset, size_t size);
/* Brings them in and keeps them. EDQUOT if the job would pin over an eighth of the budget, or of
 * its limit. Pins do not nest, and lapse if the budget is cut so far that they exceed the quota. */
int truce_pin(truce_object* object, size_t offset, size_t size);
int truce_unpin(truce_object* object, size_t offset, size_t size);

/* Why this thread's last failing call failed. Valid until its next failing call. */
const char* truce_last_error(void);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif /* TRUCE_TRUCE_H_ */
