import type { ServerResponse } from 'node:http';
import { finished } from 'node:stream';
import { systemClock } from '../../lib/clock.ts';

export interface TextResponse {
  readonly status: number;
  readonly text: string;
  readonly type?: string | undefined;
}

/**
 * Sends the answer at once and returns its size, but ends it only when the request has all come, or `lingerMs` is over.
 * Node may close the connection at the end. With input unread that is a reset, which a client that is still sending
 * meets before the answer (RFC 9112, section 9.6).
 */
export function sendTextResponse(
  response: ServerResponse,
  { status, text, type }: TextResponse,
  lingerMs: number,
): number {
  const [request, bytes] = [response.req, Buffer.from(text)];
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
