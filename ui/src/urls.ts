import { useSearchParams } from 'wouter';

/* Every link that the app shows is made here, from a fixed path and escaped text. None comes from a build. */

export type QueryParams = Record<string, string | number | boolean | undefined>;

interface BlobAddress {
  readonly instance: string;
  readonly digest: string;
}

export function withParams(path: string, params: QueryParams): string {
  const given = Object.entries(params).filter(([, value]) => value !== undefined && value !== '');
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return query ? `${path}?${query}` : path;
}

export function buildPageUrl(id: string, params: QueryParams = {}): string {
  return withParams(`/invocation/${encodeURIComponent(id)}`, params);
}

export function buildApiPath(id: string, suffix = ''): string {
  return `/builds/${encodeURIComponent(id)}${suffix}`;
}

export function runApiPath(id: string, suffix = ''): string {
  return `/runs/${encodeURIComponent(id)}${suffix}`;
}

export function repoPageUrl(name: string, params: QueryParams = {}): string {
  return withParams(`/repo/${name.split('/').map(encodeURIComponent).join('/')}`, params);
}

export function actionPageUrl(
  { instance, digest }: BlobAddress,
  context: { build?: string; operation?: string } = {},
): string {
  return withParams(`/action/${digest.split('/').map(encodeURIComponent).join('/')}`, { instance, ...context });
}

export function blobDownloadUrl({ instance, digest }: BlobAddress, name: string): string {
  return withParams('/api/blob', { instance, digest, name });
}

/** A value that lives in the page's address, so that a link or a reload shows the same thing. */
export function useParam(name: string, fallback = ''): [value: string, set: (value: string) => void] {
  const [params, setParams] = useSearchParams();
  const set = (value: string): void => {
    const next = new URLSearchParams(location.search);
    if (value === fallback) next.delete(name);
    else next.set(name, value);
    setParams(next, { replace: true });
  };
  return [params.get(name) ?? fallback, set];
}
