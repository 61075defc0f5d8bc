// What every store does with names, attributes and ACLs.

#include <linux/posix_acl.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <map>
#include <set>
#include <thread>

#include "tests/store/conformance.h"

namespace truce::test {
namespace {

using Names = std::vector<std::string>;

constexpr const char* kAccessAcl = "system.posix_acl_access";
constexpr const char* kDefaultAcl = "system.posix_acl_default";

struct AclEntry {
  uint16_t tag;
  uint16_t permissions;
  int32_t id = ACL_UNDEFINED_ID;
};

std::string Acl(const std::vector<AclEntry>& entries) {
  return std::string("\2\0\0\0", 4)
      .append(reinterpret_cast<const char*>(entries.data()), entries.size() * sizeof(AclEntry));
}

// User 1234 may do anything that the mask allows.
std::string AclWithGuest(uint16_t owner, uint16_t mask, uint16_t other) {
  return Acl({{ACL_USER_OBJ, owner},
              {ACL_USER, 7, 1234},
              {ACL_GROUP_OBJ, 5},
              {ACL_MASK, mask},
              {ACL_OTHER, other}});
}

INSTANTIATE_TEST_SUITE_P(Stores, AnyStore, testing::Values("", "rocksdb:"), [](const auto& run) {
  return run.param.empty() ? "Directory" : "Volume";
});

TEST_P(AnyStore, KeepsFilesOfEveryTypeAndTheirInodeNumbers) {
  std::map<std::string, Attributes> made;
  for (const mode_t type : {S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK}) {
    const bool is_device = type == S_IFCHR || type == S_IFBLK;
    if (is_device && !IsRoot()) continue;
    NewNode what = Mine(type | 0640);
    if (is_device) what.device = makedev(300, 70000);
    if (type == S_IFLNK) what.target = "../some/where";
    const Attributes attributes =
        Must(store_->Create(kRootNode, std::to_string(type), what)).attributes;
    EXPECT_EQ(attributes.st_mode, type | (type == S_IFLNK ? 0777 : 0640));
    EXPECT_EQ(attributes.st_rdev, what.device);
    made[std::to_string(type)] = attributes;
  }
  Reopen();
  std::set<ino_t> numbers = {store_.Stat(kRootNode).st_ino};
  for (const auto& [name, before] : made) {
    const Attributes after = store_.Stat(store_.Find(name));
    EXPECT_EQ(std::tie(after.st_ino, after.st_mode, after.st_rdev, after.st_size),
              std::tie(before.st_ino, before.st_mode, before.st_rdev, before.st_size));
    EXPECT_TRUE(numbers.insert(after.st_ino).second);
  }
  EXPECT_EQ(Must(store_->ReadLink(store_.Find(std::to_string(S_IFLNK)))), "../some/where");
  EXPECT_ERRNO(store_->ReadLink(kRootNode), EINVAL);
}

TEST_P(AnyStore, TakesAnyBytesAsANameButNoPath) {
  const Names names = {"a\nb", std::string(255, 'x'), "\xff\xfe"};
  for (const std::string& name : names) store_.MakeFile(kRootNode, name);
  EXPECT_EQ(store_.Names(kRootNode), names);
  EXPECT_ERRNO(store_->Lookup(kRootNode, std::string(256, 'x')), ENAMETOOLONG);
  for (const std::string& name : Names{"", ".", "..", "../store", std::string("a\0b", 3)}) {
    EXPECT_ERRNO(store_->Lookup(kRootNode, name), EINVAL);
    EXPECT_ERRNO(store_->Create(kRootNode, name, Mine(S_IFREG)), EINVAL);
    EXPECT_ERRNO(store_->Rename(kRootNode, "a\nb", kRootNode, name, RenameMode::kReplace), EINVAL);
  }
}

TEST_P(AnyStore, RefusesChangesThatWouldBreakTheTree) {
  const NodeId outer = store_.MakeDirectory(kRootNode, "outer");
  const NodeId inner = store_.MakeDirectory(outer, "inner");
  const NodeId file = store_.MakeFile(kRootNode, "file");
  store_.MakeDirectory(kRootNode, "empty");
  const auto rename = [&](const char* name, NodeId to, const char* new_name) {
    return store_->Rename(kRootNode, name, to, new_name, RenameMode::kReplace);
  };
  EXPECT_ERRNO(store_->Create(kRootNode, "file", Mine(S_IFDIR)), EEXIST);
  EXPECT_ERRNO(store_->Create(file, "x", Mine(S_IFREG)), ENOTDIR);
  EXPECT_ERRNO(store_->Lookup(file, "x"), ENOTDIR);
  EXPECT_ERRNO(store_->Link(outer, kRootNode, "x"), EPERM);
  EXPECT_ERRNO(store_->Link(file, kRootNode, "outer"), EEXIST);
  EXPECT_ERRNO(store_->Unlink(kRootNode, "outer"), EISDIR);
  EXPECT_ERRNO(store_->Unlink(kRootNode, "missing"), ENOENT);
  EXPECT_ERRNO(store_->RemoveDirectory(kRootNode, "outer"), ENOTEMPTY);
  EXPECT_ERRNO(store_->RemoveDirectory(kRootNode, "file"), ENOTDIR);
  EXPECT_ERRNO(rename("outer", inner, "x"), EINVAL);
  EXPECT_ERRNO(rename("empty", kRootNode, "outer"), ENOTEMPTY);
  EXPECT_ERRNO(rename("empty", kRootNode, "file"), ENOTDIR);
  EXPECT_ERRNO(rename("file", kRootNode, "empty"), EISDIR);
  EXPECT_ERRNO(rename("missing", kRootNode, "x"), ENOENT);
  EXPECT_ERRNO(store_->Rename(outer, "inner", kRootNode, "outer", RenameMode::kExchange), EINVAL);
  EXPECT_EQ(store_.Names(kRootNode), (Names{"empty", "file", "outer"}));
}

TEST_P(AnyStore, CountsLinks) {
  const NodeId a = store_.MakeDirectory(kRootNode, "a");
  const NodeId b = store_.MakeDirectory(kRootNode, "b");
  const NodeId file = store_.MakeFile(a, "one", "text");
  const Entry linked = Must(store_->Link(file, b, "two"));
  EXPECT_EQ(linked.node, file);
  EXPECT_EQ(linked.attributes.st_nlink, 2);
  Must(store_->Rename(a, "one", b, "two", RenameMode::kReplace));
  EXPECT_EQ(store_.Names(a), Names{"one"}) << "a rename between names of one file does nothing";
  Must(store_->Unlink(a, "one"));
  EXPECT_EQ(store_.Stat(file).st_nlink, 1);

  store_.MakeDirectory(a, "child");
  Must(store_->Rename(a, "child", b, "child", RenameMode::kReplace));
  Reopen();
  EXPECT_EQ(store_.Stat(store_.Find("a")).st_nlink, 2);
  EXPECT_EQ(store_.Stat(store_.Find("b")).st_nlink, 3);
  EXPECT_EQ(store_.Content(store_.Find("b/two")), "text");
}

TEST_P(AnyStore, RenamesInEachMode) {
  const NodeId directory = store_.MakeDirectory(kRootNode, "d");
  const NodeId old_file = store_.MakeFile(kRootNode, "old", "old");
  const NodeId new_file = store_.MakeFile(kRootNode, "new", "new");
  const NodeId child = store_.MakeDirectory(directory, "child");
  EXPECT_ERRNO(store_->Rename(kRootNode, "new", kRootNode, "old", RenameMode::kNoReplace), EEXIST);
  EXPECT_ERRNO(store_->Rename(kRootNode, "new", kRootNode, "none", RenameMode::kExchange), ENOENT);
  Must(store_->Rename(kRootNode, "new", kRootNode, "old", RenameMode::kReplace));
  EXPECT_EQ(store_.Content(old_file), "old");
  EXPECT_EQ(store_.Stat(old_file).st_nlink, 0);

  Must(store_->Rename(kRootNode, "old", directory, "child", RenameMode::kExchange));
  EXPECT_EQ(store_.Find("d/child"), new_file);
  EXPECT_EQ(store_.Find("old"), child);
  EXPECT_EQ(store_.Stat(directory).st_nlink, 2);
  EXPECT_EQ(store_.Stat(kRootNode).st_nlink, 4);
  Must(store_->List(child, 0, Listing::kNames, [&](const ListedName& listed) {
    const NodeId meant = listed.name == "." ? child : kRootNode;
    EXPECT_EQ(listed.entry.attributes.st_ino, store_.Stat(meant).st_ino) << listed.name;
    return true;
  }));
}

TEST_P(AnyStore, AFileWithNoNameWorksUntilItIsForgotten) {
  const NodeId file = store_.MakeFile(kRootNode, "file", "before");
  Must(store_->Unlink(kRootNode, "file"));
  const NodeId successor = store_.MakeFile(kRootNode, "file", "successor");
  Must(store_.Write(file, 6, " and after"));
  EXPECT_EQ(Must(store_->SetAttributes(file, {.mode = 0600})).st_mode, S_IFREG | 0600);
  Must(store_->Sync(file));
  EXPECT_EQ(store_.Content(file), "before and after");
  EXPECT_ERRNO(store_->Link(file, kRootNode, "again"), ENOENT);
  store_->Forget(file, 1);
  EXPECT_ERRNO(store_->GetAttributes(file), ESTALE);
  EXPECT_EQ(store_.Content(successor), "successor");
}

TEST_P(AnyStore, ARemovedDirectoryStaysEmpty) {
  const NodeId directory = store_.MakeDirectory(kRootNode, "d");
  store_.MakeFile(kRootNode, "file");
  Must(store_->RemoveDirectory(kRootNode, "d"));
  EXPECT_EQ(store_.Stat(directory).st_nlink, 0);
  EXPECT_ERRNO(store_->Create(directory, "x", Mine(S_IFREG)), ENOENT);
  EXPECT_ERRNO(store_->Rename(kRootNode, "file", directory, "x", RenameMode::kReplace), ENOENT);
  EXPECT_EQ(store_.Names(directory), Names{});
}

TEST_P(AnyStore, AListingMissesNothingWhileNamesComeAndGo) {
  constexpr int kFiles = 600;
  for (int i = 0; i < kFiles; ++i) store_->Forget(store_.MakeFile(kRootNode, std::to_string(i)), 1);
  std::multiset<std::string> seen;
  const std::unique_ptr<OpenListing> open = store_->StartListing(kRootNode);
  for (int64_t offset = 0, round = 0;; ++round) {
    Names page;
    const auto visit = [&](const ListedName& listed) {
      if (page.size() == 7) return false;
      page.emplace_back(listed.name);
      offset = listed.next;
      EXPECT_EQ(listed.entry.node == 0, listed.name[0] == '.');
      if (listed.entry.node != 0) store_->Forget(listed.entry.node, 1);
      return true;
    };
    Must(open != nullptr ? open->List(offset, Listing::kEntries, visit)
                         : store_->List(kRootNode, offset, Listing::kEntries, visit));
    if (page.empty()) break;
    for (const std::string& name : page) {
      seen.insert(name);
      if (name[0] != '.') Must(store_->Unlink(kRootNode, name));
    }
    if (round < 50) store_.MakeFile(kRootNode, "new" + std::to_string(round));
  }
  for (int i = 0; i < kFiles; ++i) EXPECT_EQ(seen.count(std::to_string(i)), 1) << i;
  EXPECT_EQ(seen.count(".") + seen.count(".."), 2);
}

TEST_P(AnyStore, ARefusedEntryCarriesNoReference) {
  const NodeId file = store_.MakeFile(kRootNode, "file");
  Must(store_->List(kRootNode, 0, Listing::kEntries,
                    [](const ListedName& listed) { return listed.name != "file"; }));
  Must(store_->Unlink(kRootNode, "file"));
  store_->Forget(file, 1);
  EXPECT_ERRNO(store_->GetAttributes(file), ESTALE);
}

TEST_P(AnyStore, NewNodesBelongToTheCallerOrToASetgidParentsGroup) {
  TRUCE_NEEDS_ROOT();
  const auto make = [&](NodeId parent, const char* name, mode_t mode) {
    return Must(store_->Create(parent, name, {.mode = mode, .umask = 027, .uid = 11, .gid = 22}));
  };
  const Entry shared = make(kRootNode, "shared", S_IFDIR | 0777);
  EXPECT_EQ(std::tuple(shared.attributes.st_uid, shared.attributes.st_gid), std::tuple(11, 22));
  EXPECT_EQ(shared.attributes.st_mode, S_IFDIR | 0750);
  Must(store_->SetAttributes(shared.node, {.mode = 02770, .uid = 0, .gid = 33}));
  const Attributes file = make(shared.node, "file", S_IFREG | 0666).attributes;
  const Attributes directory = make(shared.node, "directory", S_IFDIR | 0777).attributes;
  EXPECT_EQ(std::tuple(file.st_uid, file.st_gid, file.st_mode), std::tuple(11, 33, S_IFREG | 0640));
  EXPECT_EQ(std::tuple(directory.st_gid, directory.st_mode), std::tuple(33, S_IFDIR | 02750));
  EXPECT_EQ(store_.Stat(store_.MakeFile(kRootNode, "ours")).st_uid, 0);
}

TEST_P(AnyStore, ANewOwnerEndsSetuid) {
  TRUCE_NEEDS_ROOT();
  const NodeId file = Must(store_->Create(kRootNode, "file", Mine(S_IFREG | 06755))).node;
  EXPECT_EQ(Must(store_->SetAttributes(file, {.uid = 5})).st_mode, S_IFREG | 0755);
  EXPECT_EQ(Must(store_->SetAttributes(file, {.mode = 04755, .uid = 6})).st_mode, S_IFREG | 04755);
}

TEST_P(AnyStore, KeepsTimesToTheNanosecond) {
  NewNode link = Mine(S_IFLNK);
  link.target = "nowhere";
  for (const NewNode& what : {Mine(S_IFREG | 0600), link}) {
    const NodeId node = Must(store_->Create(kRootNode, "node", what)).node;
    Must(
        store_->SetAttributes(node, {.atime = {{-5, 1}}, .mtime = {{5'000'000'000, 999'999'999}}}));
    Reopen();
    const Attributes after = store_.Stat(store_.Find("node"));
    EXPECT_EQ(Nanoseconds(after.st_atim), -4'999'999'999);
    EXPECT_EQ(Nanoseconds(after.st_mtim), 5'000'000'000'999'999'999);
    const Attributes touched =
        Must(store_->SetAttributes(store_.Find("node"), {.mtime = {{0, UTIME_NOW}}}));
    EXPECT_EQ(Nanoseconds(touched.st_mtim), Nanoseconds(touched.st_ctim));
    Must(store_->Unlink(kRootNode, "node"));
  }
}

TEST_P(AnyStore, ChangesOfNamesTouchTheDirectoryAndTheFile) {
  const NodeId file = store_.MakeFile(kRootNode, "a");
  const std::vector<std::function<Errno()>> changes = {
      [&] { return store_->Link(file, kRootNode, "b").error(); },
      [&] { return store_->Rename(kRootNode, "b", kRootNode, "c", RenameMode::kReplace); },
      [&] { return store_->Unlink(kRootNode, "c"); },
  };
  for (const auto& change : changes) {
    const Attributes directory = store_.Stat(kRootNode);
    const Attributes before = store_.Stat(file);
    std::this_thread::sleep_for(std::chrono::milliseconds(15));  // The kernel's clock is coarse.
    Must(change());
    EXPECT_GT(Nanoseconds(store_.Stat(kRootNode).st_mtim), Nanoseconds(directory.st_mtim));
    EXPECT_GT(Nanoseconds(store_.Stat(file).st_ctim), Nanoseconds(before.st_ctim));
    EXPECT_EQ(Nanoseconds(store_.Stat(file).st_mtim), Nanoseconds(before.st_mtim));
  }
}

TEST_P(AnyStore, KeepsXattrs) {
  NodeId file = store_.MakeFile(kRootNode, "file");
  const std::string value = RandomBytes(KiB(2), 1);
  EXPECT_ERRNO(store_->SetXattr(file, "user.a", "x", XATTR_REPLACE), ENODATA);
  Must(store_->SetXattr(file, "user.a", value, XATTR_CREATE));
  EXPECT_ERRNO(store_->SetXattr(file, "user.a", "x", XATTR_CREATE), EEXIST);
  EXPECT_ERRNO(store_->SetXattr(file, "unknown.a", "x", 0), EOPNOTSUPP);
  Must(store_->SetXattr(file, "user.empty", "", 0));
  Reopen();
  file = store_.Find("file");
  EXPECT_EQ(Must(store_->GetXattr(file, "user.a")), value);
  EXPECT_EQ(Must(store_->GetXattr(file, "user.empty")), "");
  Must(store_->RemoveXattr(file, "user.a"));
  EXPECT_ERRNO(store_->RemoveXattr(file, "user.a"), ENODATA);
  EXPECT_ERRNO(store_->GetXattr(file, "user.a"), ENODATA);
  EXPECT_EQ(Must(store_->ListXattrs(file)), std::string("user.empty\0", 11));
}

TEST_P(AnyStore, AnAccessAclAndTheModeFollowEachOther) {
  const NodeId file = store_.MakeFile(kRootNode, "file");
  Must(store_->SetXattr(file, kAccessAcl, AclWithGuest(6, 7, 0), 0));
  EXPECT_EQ(store_.Stat(file).st_mode, S_IFREG | 0670);
  Must(store_->SetAttributes(file, {.mode = 0741}));
  EXPECT_EQ(Must(store_->GetXattr(file, kAccessAcl)), AclWithGuest(7, 4, 1));

  Must(store_->SetXattr(file, kAccessAcl,
                        Acl({{ACL_USER_OBJ, 6}, {ACL_GROUP_OBJ, 4}, {ACL_OTHER, 0}}), 0));
  EXPECT_EQ(store_.Stat(file).st_mode, S_IFREG | 0640);
  EXPECT_ERRNO(store_->GetXattr(file, kAccessAcl), ENODATA) << "the mode says it all";
  EXPECT_ERRNO(store_->RemoveXattr(file, kAccessAcl), 0);
  EXPECT_ERRNO(store_->SetXattr(file, kAccessAcl, Acl({{ACL_USER_OBJ, 6}}), 0), EINVAL);
  EXPECT_ERRNO(store_->SetXattr(file, kDefaultAcl, AclWithGuest(7, 7, 7), 0), EACCES);
}

TEST_P(AnyStore, ADefaultAclIsInheritedInPlaceOfTheUmask) {
  Must(store_->SetXattr(kRootNode, kDefaultAcl, AclWithGuest(7, 7, 5), 0));
  NewNode what = Mine(S_IFREG | 0666);
  what.umask = 077;
  const Entry file = Must(store_->Create(kRootNode, "file", what));
  EXPECT_EQ(file.attributes.st_mode, S_IFREG | 0664);
  EXPECT_EQ(Must(store_->GetXattr(file.node, kAccessAcl)), AclWithGuest(6, 6, 4));
  EXPECT_ERRNO(store_->GetXattr(file.node, kDefaultAcl), ENODATA);

  const NodeId directory = store_.MakeDirectory(kRootNode, "directory");
  EXPECT_EQ(Must(store_->GetXattr(directory, kAccessAcl)), AclWithGuest(7, 5, 5));
  EXPECT_EQ(Must(store_->GetXattr(directory, kDefaultAcl)), AclWithGuest(7, 7, 5));
}

TEST_P(AnyStore, AReadOnlyStoreRefusesEveryChange) {
  store_.MakeFile(kRootNode, "file", "text");
  Reopen({.read_only = true});
  const NodeId file = store_.Find("file");
  EXPECT_ERRNO(store_->Create(kRootNode, "x", Mine(S_IFREG)), EROFS);
  EXPECT_ERRNO(store_->Link(file, kRootNode, "x"), EROFS);
  EXPECT_ERRNO(store_->Unlink(kRootNode, "file"), EROFS);
  EXPECT_ERRNO(store_->Rename(kRootNode, "file", kRootNode, "x", RenameMode::kReplace), EROFS);
  EXPECT_ERRNO(store_->SetAttributes(file, {.size = 0}), EROFS);
  EXPECT_ERRNO(store_->SetXattr(file, "user.a", "", 0), EROFS);
  EXPECT_ERRNO(store_->Open(file, Access::kReadWrite), EROFS);
  EXPECT_ERRNO(store_.Write(file, 0, "x"), EROFS);
  EXPECT_ERRNO(store_->Allocate(file, 0, 0, 10), EROFS);
  EXPECT_ERRNO(store_->SyncAll(), 0);
  EXPECT_EQ(store_.Content(file), "text");
}

TEST_P(AnyStore, NodesStayReachableWhileOtherThreadsMoveThem) {
  // More than there are descriptors for, so that names are really used.
  constexpr int kFiles = 700;
  const NodeId a = store_.MakeDirectory(kRootNode, "a");
  const NodeId b = store_.MakeDirectory(kRootNode, "b");
  std::vector<NodeId> files;
  for (int i = 0; i < kFiles; ++i) files.push_back(store_.MakeFile(a, std::to_string(i)));
  std::vector<std::jthread> threads;
  for (const int first : {0, 1}) {
    threads.emplace_back([&, first] {
      for (int i = first; i < kFiles; i += 2) {
        const std::string name = std::to_string(i);
        EXPECT_ERRNO(store_->Rename(a, name, b, name, RenameMode::kReplace), 0);
        EXPECT_ERRNO(store_->Rename(kRootNode, "a", kRootNode, "b", RenameMode::kExchange), 0);
        if (i % 10 == 0) {
          EXPECT_ERRNO(store_->Unlink(b, name), 0);
        }
      }
    });
    threads.emplace_back([&] {
      for (int i = 0; i < 8 * kFiles; ++i)
        EXPECT_ERRNO(store_->GetAttributes(files[i % kFiles]), 0);
    });
  }
  threads.clear();
  EXPECT_EQ(store_.Names(b).size(), kFiles - kFiles / 10);
}

}  // namespace
}  // namespace truce::test
