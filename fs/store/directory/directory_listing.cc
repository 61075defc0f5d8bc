// The directory store's listings.

#include "fs/store/arguments.h"
#include "fs/store/directory/directory_store.h"
#include "fs/store/directory/name_reader.h"

namespace truce {

class DirectoryStore::PrivateListing final : public OpenListing {
 public:
  PrivateListing(DirectoryStore& store, NodeId directory) : store_(store), directory_(directory) {}
  ~PrivateListing() override { ++store_.listings_left_; }

  Errno List(int64_t offset, Listing listing, NameVisitor visit) override {
    TRUCE_TRY_ASSIGN(const HandlePtr handle, store_.tree_.HandleOf(directory_));
    TRUCE_TRY(CheckDirectory(handle->type));
    if (offset == 0 || !reader_ || !reader_->SkipTo(offset)) {
      TRUCE_TRY_ASSIGN(HandlePtr own, store_.tree_.OpenPrivate(*handle, Level::kRead));
      reader_.emplace(std::move(own), offset);
    }
    return reader_->Visit([&](const dirent64& record) {
      return store_.VisitName(directory_, *handle, record, listing, visit);
    });
  }

 private:
  DirectoryStore& store_;
  const NodeId directory_;
  std::optional<NameReader> reader_;
};

Errno DirectoryStore::List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) {
  TRUCE_TRY_ASSIGN(HandlePtr handle, tree_.HandleOf(directory));
  TRUCE_TRY(CheckDirectory(handle->type));
  if (handle->level == Level::kPath || (shared_ && offset == 0)) {
    TRUCE_TRY_ASSIGN(handle, tree_.Reopen(directory, *handle, Level::kRead));
  }
  return ReadNames(*handle, offset, [&](const dirent64& record) {
    return VisitName(directory, *handle, record, listing, visit);
  });
}

std::unique_ptr<OpenListing> DirectoryStore::StartListing(NodeId directory) {
  if (tree_.IsJournaled(directory)) return nullptr;
  if (--listings_left_ >= 0) return std::make_unique<PrivateListing>(*this, directory);
  ++listings_left_;
  return nullptr;
}

bool DirectoryStore::VisitName(NodeId directory, const Handle& handle, const dirent64& record,
                               Listing listing, NameVisitor visit) {
  ListedName listed{.name = record.d_name, .next = record.d_off};
  listed.entry.attributes.st_ino = tree_.InodeNumber(handle.id.device, record.d_ino);
  listed.entry.attributes.st_mode = DTTOIF(record.d_type);
  if (listing == Listing::kEntries && !IsDotOrDotDot(listed.name)) {
    const Place place{directory, std::string(listed.name)};
    const auto guard = tree_.LockName(place);
    const Result<Tree::Found> found = tree_.Find(handle, place);
    if (found.error().code() == ENOENT) return true;
    if (found.ok()) listed.entry = found->entry;
  }
  if (visit(listed)) return true;
  if (listed.entry.node != 0) Forget(listed.entry.node, 1);
  return false;
}

}  // namespace truce
