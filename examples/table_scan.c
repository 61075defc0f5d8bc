/* Repeated scans of a table that is larger than memory.
 *
 *   truce run --limit 32M -- table-scan TABLE [POLICY]
 *
 * LRU and its kin evict each page just before the next scan needs it, so every scan reads the whole
 * table. MRU keeps most of it. The table is a read-only object whose pager reads the file.
 */

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <truce/truce.h>
#include <unistd.h>

enum { kPageSize = 64 << 10, kScans = 6 };

static truce_data read_page(void* context, size_t offset, void* data, size_t size) {
  const ssize_t got = pread(*(int*)context, data, size, (off_t)offset);
  return got == (ssize_t)size ? TRUCE_DATA_PROVIDED : TRUCE_DATA_ERROR;
}

int main(int argc, char** argv) {
  if (argc < 2 || argc > 3) {
    fputs("usage: table-scan TABLE [POLICY]\n", stderr);
    return 2;
  }
  int file = open(argv[1], O_RDONLY);
  struct stat info;
  if (file < 0 || fstat(file, &info) != 0) {
    perror(argv[1]);
    return 1;
  }

  const truce_pager pager = {.context = &file, .read = read_page};
  truce_object_options options = TRUCE_OBJECT_OPTIONS_INIT;
  options.size = (size_t)info.st_size;
  options.page_size = kPageSize;
  options.flags = TRUCE_READ_ONLY;
  options.pager = &pager;
  options.policy_name = argc == 3 ? argv[2] : "mru";
  truce_object* table = NULL;
  if (truce_object_create(&options, &table) != 0) {
    fprintf(stderr, "table-scan: %s\n", truce_last_error());
    return 1;
  }

  const unsigned char* bytes = truce_object_data(table);
  uint64_t sum = 0;
  for (int scan = 0; scan < kScans; ++scan) {
    for (size_t i = 0; i < options.size; ++i) sum += bytes[i];
  }
  truce_stats stats;
  truce_object_stats(table, &stats, sizeof(stats));
  printf("sum %" PRIu64 "\npage-ins %" PRIu64 "\n", sum / kScans, stats.page_ins);
  return truce_object_destroy(table);
}
