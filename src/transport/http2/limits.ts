import { KiB, MINUTE, MiB, SECOND } from '../../lib/units.ts';

/* What one connection may ask of the server. docs/security.md lists these for operators. */

/** What a client may send on one stream ahead of its reader. HTTP/2's default of 64 KiB allows 3 MB/s across 20 ms. */
export const STREAM_WINDOW = 4 * MiB;
/** The same for all streams together. It takes 16 stalled readers to hold up a connection's other streams. */
export const CONNECTION_WINDOW = 16 * STREAM_WINDOW;

export const MAX_STREAMS = 32_768;
/** Streams that have had their whole response, and that the client has not ended. Past this the oldest is reset. */
export const MAX_HALF_CLOSED_STREAMS = 10_000;

/** HPACK's default of 4 KiB holds a dozen large fields, which keep evicting the ones that every request repeats. */
export const HEADER_TABLE_SIZE = 32 * KiB;
/** A request with more decoded headers than this gets the status 431. */
export const MAX_HEADER_LIST_SIZE = 64 * KiB;
/** A header block cannot be skipped without losing HPACK's state, so one that is larger ends its connection. */
export const MAX_HEADER_BLOCK_SIZE = 256 * KiB;
export const MAX_HEADER_BLOCK_FRAMES = 64;

/** The time allowed for the TLS handshake, and then again for the client's preface. */
export const HANDSHAKE_TIMEOUT = 20 * SECOND;
/** Pings find a peer that vanished. Other gRPC servers close a connection that pings more often than this. */
export const PING_INTERVAL = 5 * MINUTE;
export const PING_TIMEOUT = 30 * SECOND;
/** A stream is reset if it is still open this many ping intervals after the server ended its response. */
export const LINGER_INTERVALS = 3;
