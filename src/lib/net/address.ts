import { invalidArgument, quoteAddress } from '../errors.ts';

/**
 * Parses a gRPC server's address: `HOST:PORT`, `unix:PATH`, or a URL whose scheme is grpc, grpcs, http or https.
 * `secure` tells whether the scheme asks for TLS, and is undefined if there is no scheme.
 */
export function parseServerAddress(address: string): { target: string; secure?: boolean } {
  if (address.startsWith('unix:')) return { target: address };
  // The groups are the optional scheme, the host (a bracketed IPv6 address, or a name) and the optional port, as in
  // `grpcs://cache.example.com:443` or `[::1]:50051`.
  const match = /^(?:(grpcs?|https?):\/\/)?(\[[0-9a-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?\/?$/i.exec(address);
  if (!match || Number(match[3]) > 65535) {
    const shown = quoteAddress(address);
    throw invalidArgument('address', `${shown} is not grpc://HOST:PORT, grpcs://HOST:PORT or unix:PATH`);
  }
  const [, scheme, host, port] = match;
  const secure = scheme?.toLowerCase().endsWith('s');
  return { target: `${host}:${port ?? (secure ? 443 : 50051)}`, secure };
}

/** Parses the address at which clients reach a server's gRPC port. It needs a scheme, since Bazel's default is TLS. */
export function parsePublicGrpcUrl(text: string): string {
  const [, scheme, host, port] = /^(grpcs?):\/\/(\[[0-9a-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?\/?$/.exec(text) ?? [];
  // With no port, Bazel would choose 443 for both schemes, and Kiln's commands 50051 for plaintext.
  if (!scheme || Number(port) > 65535 || (scheme === 'grpc' && !port)) {
    throw new Error('expected grpcs://HOST, grpcs://HOST:PORT or grpc://HOST:PORT');
  }
  return `${scheme}://${host}${port ? `:${port}` : ''}`;
}
