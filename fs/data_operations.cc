// The handlers for open regular files.

#include <algorithm>

#include "fs/flag_ioctls.h"
#include "fs/ioctls.h"
#include "fs/operations.h"

namespace truce {
namespace {

constexpr int64_t kLongestCopy = GiB(1).count();

ByteRange RangeAt(int64_t offset, size_t size) {
  return {offset, offset + static_cast<int64_t>(std::min<uint64_t>(size, kWholeFile.end - offset))};
}

Route RouteOf(const fuse_file_info* info) {
  if (info->writepage != 0) return Route::kMapping;
  // An mmap fault on a file opened with O_DIRECT carries that flag too, but never a lock owner.
  const bool direct = (info->flags & O_DIRECT) != 0 && info->lock_owner != 0;
  return direct ? Route::kDirect : Route::kPageCache;
}

Errno PrepareToModify(fuse_req_t request, FileNode& file) {
  if (fuse_req_ctx(request)->uid == 0) return kOk;
  return file.DropSetId([&](const Attributes& stored) { return WithoutSetId(request, stored); });
}

void Describe(fuse_req_t request, OpenFile& open, fuse_file_info* info) {
  open.cursor.opener = fuse_req_ctx(request)->pid;
  open.cursor.can_map_writable = open.access_mode == O_RDWR;
  info->fh = reinterpret_cast<uintptr_t>(&open);
  info->keep_cache = !open.file.state().kernel_is_outdated;
  info->noflush = open.access_mode == O_RDONLY;
}

void Open(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  Filesystem& filesystem = FilesystemOf(request);
  const Result<OpenFile*> opened = filesystem.Open(node, info->flags);
  if (!opened.ok()) return Reply(request, opened.error());
  OpenFile& open = **opened;
  if ((info->flags & (O_ACCMODE | O_DIRECT)) == O_RDONLY && !filesystem.shared()) {
    const pid_t caller = fuse_req_ctx(request)->pid;
    open.file.Preload(open, [&] { return filesystem.tree_scans().TakeCredit(caller); });
  }
  Describe(request, open, info);
  // If the reply is lost, the connection has ended, and all files are about to be closed.
  fuse_reply_open(request, info);
}

void Create(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
            fuse_file_info* info) {
  Filesystem& filesystem = FilesystemOf(request);
  const NewNode what = NewNodeFor(request, mode);
  // An O_TMPFILE request comes here too (see RequestLoop), with a name that no file can have.
  const Result<Entry> entry = std::string_view(name) == "/" ? filesystem.CreateUnnamed(parent, what)
                                                            : filesystem.Create(parent, name, what);
  // Another process has created the name without the kernel knowing. ESTALE makes the kernel look
  // it up again, and open that file with the usual checks.
  if (entry.error() == Errno(EEXIST) && (info->flags & O_EXCL) == 0) {
    return Reply(request, Errno(ESTALE));
  }
  if (!entry.ok()) return Reply(request, entry.error());
  const Result<OpenFile*> opened = filesystem.Open(entry->node, info->flags);
  if (!opened.ok()) {
    filesystem.Forget(entry->node, 1);
    return Reply(request, opened.error());
  }
  Describe(request, **opened, info);
  const fuse_entry_param parameters = EntryParameters(filesystem, *entry);
  fuse_reply_create(request, &parameters, info);
}

void Read(fuse_req_t request, fuse_ino_t /*node*/, size_t size, off_t offset,
          fuse_file_info* info) {
  OpenFile& open = OpenFileOf(info);
  Filesystem& filesystem = FilesystemOf(request);
  if (offset == 0) filesystem.tree_scans().NoteRead(fuse_req_ctx(request)->pid);
  const Result<FilePages> data = open.file.Read(open, RangeAt(offset, size), RouteOf(info));
  if (!data.ok()) return Reply(request, data.error());
  const std::vector<iovec> buffers = data->Buffers();
  fuse_reply_iov(request, buffers.data(), static_cast<int>(buffers.size()));
  filesystem.LimitOriginals();
}

void Write(fuse_req_t request, fuse_ino_t /*node*/, const char* bytes, size_t size, off_t offset,
           fuse_file_info* info) {
  OpenFile& open = OpenFileOf(info);
  const iovec data{const_cast<char*>(bytes), size};
  const WriteRequest write{
      offset, {&data, 1}, RouteOf(info), (info->flags & O_APPEND) != 0, CallerOf(request)};
  if (write.route == Route::kMapping) FilesystemOf(request).mappings().NoteMappedWrite(Bytes(size));
  const Errno prepared = write.route == Route::kMapping ? kOk : PrepareToModify(request, open.file);
  const Result<int64_t> written = prepared.ok() ? open.file.Write(open, write) : prepared;
  if (!written.ok() || *written < static_cast<int64_t>(size)) open.file.BeforeRefusing(open, write);
  if (!written.ok()) return Reply(request, written.error());
  FilesystemOf(request).LimitOriginals();
  fuse_reply_write(request, *written);
}

// Returns the bytes copied, which are 0 only at the end of the source.
Result<int64_t> CopyPart(OpenFile& source, ByteRange range, OpenFile& target, int64_t offset,
                         User writer) {
  TRUCE_TRY_ASSIGN(FilePages data, source.file.Read(source, range, Route::kDirect));
  if (data.length() == 0) return 0;
  return target.file.Write(target, offset, std::move(data), writer);
}

// The bytes never pass through the kernel.
void CopyRange(fuse_req_t request, fuse_ino_t /*source*/, off_t from, fuse_file_info* source_info,
               fuse_ino_t /*target*/, off_t to, fuse_file_info* target_info, size_t size,
               int /*flags*/) {
  OpenFile& target = OpenFileOf(target_info);
  const auto length = static_cast<int64_t>(std::min<size_t>(size, kLongestCopy));
  const int64_t step = FilesystemOf(request).largest_transfer().count();
  Errno outcome = PrepareToModify(request, target.file);
  int64_t done = 0;
  while (outcome.ok() && done < length && (done == 0 || fuse_req_interrupted(request) == 0)) {
    const ByteRange part = RangeAt(from + done, std::min(step, length - done));
    const Result<int64_t> copied =
        CopyPart(OpenFileOf(source_info), part, target, to + done, CallerOf(request));
    outcome = copied.error();
    if (!copied.ok() || *copied == 0) break;
    done += *copied;
  }
  if (done == 0 && !outcome.ok()) return Reply(request, outcome);
  fuse_reply_write(request, done);
}

void Allocate(fuse_req_t request, fuse_ino_t /*node*/, int flags, off_t offset, off_t length,
              fuse_file_info* info) {
  FileNode& file = OpenFileOf(info).file;
  const Errno prepared = PrepareToModify(request, file);
  Reply(request, prepared.ok() ? file.Allocate(flags, RangeAt(offset, length), CallerOf(request))
                               : prepared);
}

void Seek(fuse_req_t request, fuse_ino_t /*node*/, off_t offset, int whence, fuse_file_info* info) {
  const Result<int64_t> found =
      OpenFileOf(info).file.Seek(offset, whence == SEEK_HOLE ? Region::kHole : Region::kData);
  if (!found.ok()) return Reply(request, found.error());
  fuse_reply_lseek(request, *found);
}

void Control(fuse_req_t request, fuse_ino_t node, unsigned command, void* /*argument*/,
             fuse_file_info* info, unsigned flags, const void* in, size_t in_size,
             size_t out_size) {
  if (ServeFlagsIoctl(request, node, command, {static_cast<const char*>(in), in_size}, out_size))
    return;
  if ((flags & FUSE_IOCTL_DIR) != 0) return Reply(request, Errno(ENOTTY));
  OpenFile& open = OpenFileOf(info);
  if (command == kResidencyIoctl) {
    const int64_t cached = ToBytes(open.file.state().resident).count();
    fuse_reply_ioctl(request, 0, &cached, sizeof cached);
    return;
  }
  if (command == kKeepIoctl) {
    open.file.Keep(open);
    fuse_reply_ioctl(request, 0, nullptr, 0);
    return;
  }
  if (command != kEvictIoctl) return Reply(request, Errno(ENOTTY));
  const Result<Bytes> freed = open.file.Evict();
  if (!freed.ok()) return Reply(request, freed.error());
  const int64_t bytes = freed->count();
  fuse_reply_ioctl(request, 0, &bytes, sizeof bytes);
}

void Flush(fuse_req_t request, fuse_ino_t /*node*/, fuse_file_info* info) {
  OpenFile& open = OpenFileOf(info);
  Reply(request, open.access_mode == O_RDONLY ? kOk : open.file.Flush());
}

void Sync(fuse_req_t request, fuse_ino_t /*node*/, int data_only, fuse_file_info* info) {
  Reply(request, OpenFileOf(info).file.Sync(data_only != 0));
}

void Release(fuse_req_t request, fuse_ino_t /*node*/, fuse_file_info* info) {
  FilesystemOf(request).Release(OpenFileOf(info));
  Reply(request, kOk);
}

}  // namespace

void AddDataOperations(fuse_lowlevel_ops& operations) {
  operations.open = Open;
  operations.create = Create;
  operations.read = Read;
  operations.write = Write;
  operations.copy_file_range = CopyRange;
  operations.fallocate = Allocate;
  operations.lseek = Seek;
  operations.ioctl = Control;
  operations.flush = Flush;
  operations.fsync = Sync;
  operations.release = Release;
}

}  // namespace truce
