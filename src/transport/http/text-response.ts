import type { ServerResponse } from 'node:http';
import { finished } from 'node:stream';
import { systemClock } from '../../lib/clock.ts';

export interface TextResponse {
  readonly status: number;
  /** Bytes must be UTF-8. */
  readonly text: string | Uint8Array;
  /** The content type. The default is plain text. */
  readonly type?: string | undefined;
}

/**
 * Sends a text response immediately, and returns its size in bytes. The response is ended only when the whole request
 * has arrived, or after `lingerMs`. Node may close the connection when the response ends, and closing with unread input
 * sends a TCP reset, which a client that is still sending sees before the response (RFC 9112, section 9.6).
 */
export function sendTextResponse(
  response: ServerResponse,
  { status, text, type }: TextResponse,
  lingerMs: number,
): number {
  const request = response.req;
  const bytes = typeof text === 'string' ? Buffer.from(text) : text;
  response.writeHead(status, { 'content-type': type ?? 'text/plain; charset=utf-8', 'content-length': bytes.length });
  request.resume();
  if (request.complete) response.end(bytes);
  else {
    response.write(bytes);
    const cancelTimer = systemClock.after(lingerMs, () => request.destroy());
    finished(request, () => {
      cancelTimer();
      response.end();
    });
  }
  return bytes.length;
}
