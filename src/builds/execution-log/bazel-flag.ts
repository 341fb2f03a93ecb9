/* How to make Bazel write its compact execution log. The web UI shares this module, so it imports nothing. */

/** The first release that has `--execution_log_compact_file`. Earlier ones refuse to start with it. */
export const EXECUTION_LOG_BAZEL_VERSION = '7.4';

/**
 * The .bazelrc line that turns the log on. Bazel needs a file in a directory that exists. One in /tmp would be shared
 * by every user and workspace, so the file is in the workspace, with a name that the usual ignore rule `/bazel-*` covers.
 */
export const EXECUTION_LOG_BAZELRC_LINE = 'build --execution_log_compact_file=%workspace%/bazel-execution-log.zst';
