import { request as requestHttp } from 'node:http';
import { Code, errorMessage, hasErrno, KilnError } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { formatDuration, MiB } from '../../../lib/units.ts';

/** The paths of the files with which to verify a server, and to identify this client to it. */
export interface TlsFiles {
  readonly serverCert?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
}

export interface JsonRequest {
  /** A request with a body is a POST. */
  readonly body?: object;
  readonly bearer?: string;
  readonly tls?: TlsFiles;
  readonly timeoutMs: number;
}

const MAX_RESPONSE_BYTES = MiB;
const STATUS_CODES: Partial<Record<number, Code>> = {
  401: Code.UNAUTHENTICATED,
  403: Code.PERMISSION_DENIED,
  404: Code.NOT_FOUND,
  429: Code.UNAVAILABLE,
};
const CERTIFICATE_ERRORS = [
  'DEPTH_ZERO_SELF_SIGNED_CERT',
  'SELF_SIGNED_CERT_IN_CHAIN',
  'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  'UNABLE_TO_GET_ISSUER_CERT_LOCALLY',
];

/**
 * Makes one request, and parses the JSON that it answers. It follows no redirect, since the request holds a secret. A
 * failure that may pass is UNAVAILABLE. It does not use `fetch`, which is slow to load and takes no client certificate.
 */
export async function requestJson<T>(url: URL, options: JsonRequest): Promise<T> {
  const { status, type, text } = await send(url, options);
  if (status === 200 && type.includes('json')) {
    try {
      return JSON.parse(text);
    } catch {
      // The error below describes this answer too.
    }
  }
  const code = STATUS_CODES[status] ?? (status >= 500 ? Code.UNAVAILABLE : Code.FAILED_PRECONDITION);
  // Kiln's own refusals are one line of plain text. A proxy's are often a page.
  const reason =
    status >= 400 &&
    type.startsWith('text/plain') &&
    text
      .slice(0, 500)
      .replace(/\p{Cc}+/gu, ' ')
      .trim();
  throw new KilnError(code, reason || `${url.origin} answered with the status ${status}, and not as expected`);
}

async function send(
  url: URL,
  { body, bearer, tls = {}, timeoutMs }: JsonRequest,
): Promise<{ status: number; type: string; text: string }> {
  const isSecure = url.protocol === 'https:';
  const request = isSecure ? (await import('node:https')).request : requestHttp;
  const read = (path: string | undefined): string | undefined => path && readTextFile(path);
  const signal = AbortSignal.timeout(timeoutMs);
  const options = {
    method: body ? 'POST' : 'GET',
    headers: {
      accept: 'application/json',
      'user-agent': 'kiln',
      ...(body && { 'content-type': 'application/json' }),
      ...(bearer && { authorization: `Bearer ${bearer}` }),
    },
    agent: false,
    signal,
    ...(isSecure && { ca: read(tls.serverCert), cert: read(tls.clientCert), key: read(tls.clientKey) }),
  };
  try {
    const response = await new Promise<import('node:http').IncomingMessage>((resolve, reject) => {
      request(url, options, resolve)
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
    let text = '';
    for await (const chunk of response.setEncoding('utf8')) {
      text += chunk;
      if (text.length > MAX_RESPONSE_BYTES) throw new Error('its answer is too long');
    }
    return { status: response.statusCode ?? 0, type: response.headers['content-type'] ?? '', text };
  } catch (cause) {
    const reason = signal.aborted ? `there was no answer in ${formatDuration(timeoutMs)}` : describeFailure(cause);
    throw new KilnError(Code.UNAVAILABLE, `cannot reach ${url.origin}: ${reason}`, { cause });
  }
}

function describeFailure(error: unknown): string {
  if (hasErrno(error, ...CERTIFICATE_ERRORS)) {
    return `${errorMessage(error)}; if a private CA signed its certificate, give that to \`kiln login --server-cert\``;
  }
  if (hasErrno(error, 'EPROTO')) return 'it does not answer with TLS; check whether its address starts with http://';
  // A name with several addresses fails with an AggregateError, whose message is empty.
  return error instanceof AggregateError ? errorMessage(error.errors[0]) : errorMessage(error);
}
