#include <map>

#include "fs/store/buffers.h"
#include "tests/crash/volatile_store.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

// Changes of names always survive here, and data often does not, which is the worst case for a
// program that writes and renames.
class VolatileDirectory final : public Store {
 public:
  VolatileDirectory(const std::filesystem::path& path, Fate& fate) : inner_(path), fate_(fate) {}

  ~VolatileDirectory() override {
    for (const auto& [file, synced] : synced_) {
      const std::string latest = inner_.Content(file);
      std::string left(fate_.Below(2) == 0 ? synced.size() : latest.size(), '\0');
      for (size_t at = 0; at < left.size(); at += kStoreAlignment) {
        const std::string& source = fate_.Below(2) == 0 ? synced : latest;
        if (at < source.size())
          source.copy(&left[at], std::min<size_t>(kStoreAlignment, left.size() - at), at);
      }
      Must(inner_->SetAttributes(file, {.size = 0}));
      Must(inner_.Write(file, 0, left));
    }
  }

  Errno Write(NodeId node, int64_t offset, Buffers buffers,
              std::optional<WriteTimes> times) override {
    const auto lock = fate_.Lock();
    const Errno outcome = fate_.NextCall();
    if (fate_.power_is_gone()) return outcome;
    Remember(node);
    const int64_t size = outcome.ok() ? SizeOf(buffers) : fate_.Below(SizeOf(buffers));
    TRUCE_TRY(inner_->Write(node, offset, Slice(buffers, 0, size), times));
    return outcome;
  }
  Result<Attributes> SetAttributes(NodeId node, const AttributeChanges& changes) override {
    return Call([&] {
      if (changes.size) Remember(node);
      return inner_->SetAttributes(node, changes);
    });
  }
  Errno Allocate(NodeId node, int flags, int64_t offset, int64_t length) override {
    return Call([&] {
      Remember(node);
      return inner_->Allocate(node, flags, offset, length);
    });
  }
  Errno Rename(NodeId parent, std::string_view name, NodeId new_parent, std::string_view new_name,
               RenameMode mode) override {
    return Call([&] {
      if (const Result<Entry> moved = Lookup(parent, name); moved.ok()) synced_.erase(moved->node);
      return inner_->Rename(parent, name, new_parent, new_name, mode);
    });
  }
  Errno Sync(NodeId node) override {
    return Call([&] {
      synced_.erase(node);
      return kOk;
    });
  }
  Errno SyncAll() override {
    return Call([&] {
      synced_.clear();
      return kOk;
    });
  }

  Result<Entry> Create(NodeId parent, std::string_view name, const NewNode& what) override {
    return Call([&] { return inner_->Create(parent, name, what); });
  }
  Result<Entry> Link(NodeId node, NodeId parent, std::string_view name) override {
    return Call([&] { return inner_->Link(node, parent, name); });
  }
  Errno Unlink(NodeId parent, std::string_view name) override {
    return Call([&] { return inner_->Unlink(parent, name); });
  }
  Errno RemoveDirectory(NodeId parent, std::string_view name) override {
    return Call([&] { return inner_->RemoveDirectory(parent, name); });
  }
  Errno SetXattr(NodeId node, std::string_view name, std::string_view value, int flags) override {
    return Call([&] { return inner_->SetXattr(node, name, value, flags); });
  }
  Errno RemoveXattr(NodeId node, std::string_view name) override {
    return Call([&] { return inner_->RemoveXattr(node, name); });
  }

  // Nodes are kept, for the destructor.
  void Forget(NodeId, uint64_t) override {}

  Result<Entry> Lookup(NodeId parent, std::string_view name) override {
    return inner_->Lookup(parent, name);
  }
  Errno List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) override {
    return inner_->List(directory, offset, listing, visit);
  }
  Result<Attributes> GetAttributes(NodeId node) override { return inner_->GetAttributes(node); }
  Result<std::string> ReadLink(NodeId node) override { return inner_->ReadLink(node); }
  Result<std::string> GetXattr(NodeId node, std::string_view name) override {
    return inner_->GetXattr(node, name);
  }
  Result<std::string> ListXattrs(NodeId node) override { return inner_->ListXattrs(node); }
  Result<Attributes> Open(NodeId node, Access access) override {
    return inner_->Open(node, access);
  }
  void Close(NodeId node) override { inner_->Close(node); }
  Result<int64_t> Read(NodeId node, int64_t offset, Buffers buffers) override {
    return inner_->Read(node, offset, buffers);
  }
  Result<int64_t> Seek(NodeId node, int64_t offset, Region region) override {
    return inner_->Seek(node, offset, region);
  }
  Result<struct statvfs> Space(NodeId node) override { return inner_->Space(node); }
  Bytes MemoryInUse() const override { return inner_->MemoryInUse(); }

 private:
  template <typename Change>
  std::invoke_result_t<Change> Call(Change change) {
    const auto lock = fate_.Lock();
    TRUCE_TRY(fate_.NextCall());
    return change();
  }

  void Remember(NodeId file) {
    if (!synced_.contains(file)) synced_[file] = inner_.Content(file);
  }

  const StoreDriver inner_;
  Fate& fate_;
  std::map<NodeId, std::string> synced_;  // What files that have changed held before.
};

}  // namespace

std::shared_ptr<Store> OpenVolatileDirectory(const std::filesystem::path& path, Fate& fate) {
  return std::make_shared<VolatileDirectory>(path, fate);
}

}  // namespace truce::test
