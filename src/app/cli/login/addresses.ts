import { invalidArgument, quoteAddress } from '../../../lib/errors.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';

/** The addresses of the one server that a credential is for. */
export interface ServerNames {
  /** The origin of the web UI and the HTTP cache. */
  readonly url?: string;
  readonly grpcUrl?: string;
}

/** What a credential is wanted for. */
export type Destination = { readonly grpcUrl: string } | { readonly uri: URL };

/** Parses the address of a server's web UI, and returns its origin. An address with no scheme uses TLS. */
export function parseWebAddress(text: string, field: string): string {
  const url = URL.parse(text.includes('://') ? text : `https://${text}`);
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) return url.origin;
  const problem = "is not the address of a server's web UI, such as https://kiln.example.com or http://localhost:8080";
  throw invalidArgument(field, `${quoteAddress(text)} ${problem}`);
}

/** Whether a destination is this server. The host and the port must both match, and TLS may not be left out. */
export function isSameServer({ url, grpcUrl }: ServerNames, destination: Destination): boolean {
  if ('grpcUrl' in destination) {
    if (!grpcUrl) return false;
    const own = parseServerAddress(grpcUrl);
    const wanted = parseServerAddress(destination.grpcUrl);
    return own.target.toLowerCase() === wanted.target.toLowerCase() && (wanted.secure === true || !own.secure);
  }
  const { protocol, hostname, port, origin } = destination.uri;
  if (origin === url) return true;
  // Bazel gives a gRPC service as https://HOST:PORT/SERVICE, whether or not the channel has TLS.
  if (!grpcUrl || !/^(https|grpcs?):$/.test(protocol)) return false;
  const own = parseServerAddress(grpcUrl);
  return (
    own.target.toLowerCase() === `${hostname.toLowerCase()}:${port || 443}` && !(own.secure && protocol === 'grpc:')
  );
}
