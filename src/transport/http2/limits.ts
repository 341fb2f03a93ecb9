import { KiB, MINUTE, MiB, SECOND } from '../../lib/units.ts';

/* The limits on one connection. They are fixed, and docs/monitoring.md lists them for operators. */

/** The flow-control window of a stream. HTTP/2's default of 64 KiB allows only 3 MB/s over a 20 ms round trip. */
export const STREAM_WINDOW = 4 * MiB;
/** The flow-control window of a connection. It takes 16 stalled readers to block the connection's other streams. */
export const CONNECTION_WINDOW = 16 * STREAM_WINDOW;

export const MAX_STREAMS = 32_768;
/**
 * The most streams that have had their whole response but not the end of their request. Beyond it, the oldest is reset.
 */
export const MAX_HALF_CLOSED_STREAMS = 10_000;

/** HPACK's default of 4 KiB holds only a dozen large fields, which keep evicting those that every request repeats. */
export const HEADER_TABLE_SIZE = 32 * KiB;
/** A request with more decoded headers than this gets the status 431. */
export const MAX_HEADER_LIST_SIZE = 64 * KiB;
/** A header block cannot be skipped without losing HPACK's state, so a larger one ends its connection. */
export const MAX_HEADER_BLOCK_SIZE = 256 * KiB;
export const MAX_HEADER_BLOCK_FRAMES = 64;

/** The time allowed for the TLS handshake, and then again for the client's preface. */
export const HANDSHAKE_TIMEOUT = 20 * SECOND;
/**
 * Keepalive pings detect a peer that has vanished. Kiln's clients use this interval too, and other gRPC servers close a
 * connection that pings more often.
 */
export const PING_INTERVAL = 5 * MINUTE;
export const PING_TIMEOUT = 30 * SECOND;
/** A stream is reset if it is still open this many ping intervals after the server ended its response. */
export const LINGER_INTERVALS = 3;
