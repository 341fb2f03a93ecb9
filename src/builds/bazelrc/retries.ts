/*
 * The flags with which Bazel outlasts a restart of the server. Each makes it retry for about 45 seconds. That outlasts
 * a restart of only about half as long, because gRPC fails calls at once between its own attempts to reconnect, which
 * come about 1, 3, 5, 9, 16, 26 and 43 seconds after the first.
 */

/** Cache, execution and capabilities calls wait 0.1 s before a retry, and twice as long each time, up to 5 s. */
export const REMOTE_RETRIES = '--remote_retries=14';

/**
 * The event stream is retried 4 times, and waits 1.6 times as long each time. This flag sets the first wait in Bazel 7
 * or later. The flag for the number of retries is no use, since Bazel 8 renamed it, and warns about the old name.
 */
export const EVENT_RETRY_DELAY = '--experimental_build_event_upload_retry_minimum_delay=5s';

/** Bazel 4 has neither flag, and reads the number of retries from a Java property. This is a startup option. */
export const BAZEL_4_EVENT_RETRIES = '--host_jvm_args=-DBAZEL_BES_NUM_RETRIES_ON_RPC_FAILURE=7';
