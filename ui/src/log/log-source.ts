import { type BlobAddress, blobDownloadUrl, buildApiPath, type QueryParams, withParams } from '../urls.ts';

/** A build's console or a byte range of it, a blob, or the live output of an action. */
export type LogSource =
  | { readonly build: string; readonly offset?: number; readonly limit?: number }
  | BlobAddress
  | { readonly stream: string };

/** Returns the API route that serves the pages of a log, and the parameters that name the log. */
export function getLinesRoute(source: LogSource): { path: string; params: QueryParams } {
  if ('stream' in source) return { path: '/stream/lines', params: { name: source.stream } };
  if ('digest' in source) return { path: '/blob/lines', params: { instance: source.instance, digest: source.digest } };
  return { path: buildApiPath(source.build, '/log/lines'), params: { offset: source.offset, limit: source.limit } };
}

export function logDownloadUrl(source: LogSource, name: string): string | undefined {
  if ('stream' in source) return undefined;
  if ('digest' in source) return blobDownloadUrl(source, name);
  return withParams(`/api${buildApiPath(source.build, '/log')}`, { offset: source.offset, limit: source.limit });
}

/** Returns the address of the page that shows only this log. */
export function logPageUrl(source: LogSource, name: string, params: QueryParams = {}): string {
  return withParams('/log', { ...source, name, ...params });
}

/** This is the inverse of `logPageUrl`. It returns undefined if the address names no log. */
export function parseLogSource(params: URLSearchParams): LogSource | undefined {
  const [stream, digest, build] = ['stream', 'digest', 'build'].map((name) => params.get(name));
  const [offset, limit] = ['offset', 'limit'].map((name) => (params.has(name) ? Number(params.get(name)) : undefined));
  if (stream) return { stream };
  if (digest) return { instance: params.get('instance') ?? '', digest };
  return build ? { build, offset, limit } : undefined;
}
