// What every store does with file handles, unnamed files, whiteouts and the flags of chattr.

#include <absl/cleanup/cleanup.h>
#include <linux/fs.h>

#include "tests/store/conformance.h"

namespace truce::test {
namespace {

TEST_P(AnyStore, AnIdFindsItsFileInALaterMountAndNeverAnother) {
  TRUCE_NEEDS_ROOT();
  const NodeId outer = store_.MakeDirectory(kRootNode, "outer");
  const NodeId inner = store_.MakeDirectory(outer, "inner");
  const Entry file = Must(store_->Create(inner, "file", Mine(S_IFREG | 0644)));
  const NodeId deleted = store_.MakeFile(inner, "deleted");
  Must(store_.Write(file.node, 0, "text"));
  Must(store_->Rename(inner, "file", kRootNode, "moved", RenameMode::kReplace));
  Must(store_->Unlink(inner, "deleted"));
  EXPECT_ERRNO(store_->FindById(deleted), ESTALE);
  Reopen();

  store_.MakeFile(store_.Find("outer"), "successor");
  EXPECT_ERRNO(store_->FindById(deleted), ESTALE);
  EXPECT_EQ(Must(store_->FindById(file.node)).generation, file.generation);
  EXPECT_EQ(store_.Content(file.node), "text");
  EXPECT_EQ(store_.Find("moved"), file.node);
  Must(store_->FindById(inner));
  EXPECT_EQ(Must(store_->FindParent(inner)).node, outer);
  EXPECT_EQ(Must(store_->FindParent(outer)).node, kRootNode);
}

TEST_P(AnyStore, AnUnnamedFileLastsOnlyIfItIsLinked) {
  const Entry kept = Must(store_->CreateUnnamed(kRootNode, Mine(S_IFREG | 0600)));
  const Entry dropped = Must(store_->CreateUnnamed(kRootNode, Mine(S_IFREG | 0600)));
  EXPECT_EQ(kept.attributes.st_nlink, 0);
  for (const NodeId node : {kept.node, dropped.node})
    Must(store_.Write(node, 0, std::string(9000, 'x')));
  EXPECT_TRUE(store_.Names(kRootNode).empty());
  EXPECT_EQ(Must(store_->Link(kept.node, kRootNode, "name")).attributes.st_nlink, 1);
  ExpectSoundIfVolume();
  Reopen();
  Must(store_->SyncAll());
  EXPECT_EQ(store_.Names(kRootNode), std::vector<std::string>{"name"});
  EXPECT_EQ(store_.Content(store_.Find("name")), std::string(9000, 'x'));
}

TEST_P(AnyStore, ARenameCanLeaveAWhiteout) {
  TRUCE_NEEDS_ROOT();
  store_.MakeFile(kRootNode, "old", "text");
  store_.MakeFile(kRootNode, "new");
  EXPECT_ERRNO(store_->Rename(kRootNode, "old", kRootNode, "new", RenameMode::kWhiteoutNoReplace),
               EEXIST);
  Must(store_->Rename(kRootNode, "old", kRootNode, "new", RenameMode::kWhiteout));
  Must(store_->Rename(kRootNode, "new", kRootNode, "newer", RenameMode::kWhiteoutNoReplace));
  EXPECT_EQ(store_.Names(kRootNode), (std::vector<std::string>{"new", "newer", "old"}));
  EXPECT_EQ(store_.Content(store_.Find("newer")), "text");
  const Attributes whiteout = store_.Stat(store_.Find("old"));
  EXPECT_TRUE(S_ISCHR(whiteout.st_mode) && whiteout.st_rdev == 0);
  ExpectSoundIfVolume();
}

TEST_P(AnyStore, FlagsProtectFilesAndDirectories) {
  TRUCE_NEEDS_ROOT();
  const NodeId directory = store_.MakeDirectory(kRootNode, "d");
  store_.MakeFile(directory, "inner");
  const NodeId file = store_.MakeFile(kRootNode, "file", "one");
  const auto protect = [&](uint32_t flag) {
    for (const NodeId node : {file, directory}) {
      Must(store_->SetFlags(node, (Must(store_->GetFlags(node)) & ~kProtectingFlags) | flag));
    }
  };
  const absl::Cleanup unprotect = [&] { protect(0); };

  for (const uint32_t flag : {FS_APPEND_FL, FS_IMMUTABLE_FL}) {
    protect(flag);
    EXPECT_ERRNO(store_->Open(file, Access::kReadWrite), EPERM);
    EXPECT_ERRNO(store_.Write(file, 0, "x"), EPERM);
    EXPECT_ERRNO(store_->SetAttributes(file, {.size = 0}), EPERM);
    EXPECT_ERRNO(store_->SetAttributes(file, {.mode = 0600}), EPERM);
    EXPECT_ERRNO(store_->SetXattr(file, "user.a", "x", 0), EPERM);
    EXPECT_ERRNO(store_->Link(file, kRootNode, "twin"), EPERM);
    EXPECT_ERRNO(store_->Rename(kRootNode, "file", kRootNode, "x", RenameMode::kReplace), EPERM);
    EXPECT_ERRNO(store_->Unlink(kRootNode, "file"), EPERM);
    EXPECT_ERRNO(store_->Unlink(directory, "inner"), EPERM);

    const int growing = flag == FS_APPEND_FL ? 0 : EPERM;
    EXPECT_ERRNO(store_->Open(file, Access::kAppend), growing);
    EXPECT_ERRNO(store_.Write(file, store_.Stat(file).st_size, "two"), growing);
    EXPECT_ERRNO(store_->Create(directory, std::to_string(flag), Mine(S_IFREG | 0644)), growing);
  }
  EXPECT_EQ(store_.Content(file), "onetwo");
  EXPECT_ERRNO(store_->SetFlags(file, Must(store_->GetFlags(file)) | FS_SYNC_FL), EOPNOTSUPP);
}

}  // namespace
}  // namespace truce::test
