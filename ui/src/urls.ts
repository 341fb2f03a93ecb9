import { useSearchParams } from 'wouter';

/*
 * Every link in the UI is created here, from a fixed path and escaped values. A URL that a build reports is untrusted,
 * and is never used as a link.
 */

/** A list gives its parameter once for each value. */
export type QueryParams = Record<string, string | number | boolean | readonly string[] | undefined>;

export interface BlobAddress {
  readonly instance: string;
  readonly digest: string;
}

/** Appends a query string to `path`, leaving out the parameters that are undefined or empty. */
export function withParams(path: string, params: QueryParams): string {
  const entries = Object.entries(params).filter(([, value]) => value !== undefined && value !== '');
  const query = new URLSearchParams(
    entries.flatMap(([name, value]) => [value].flat().map((item) => [name, String(item)])),
  ).toString();
  return query ? `${path}?${query}` : path;
}

export function buildPageUrl(id: string, params: QueryParams = {}): string {
  return withParams(`/invocation/${encodeURIComponent(id)}`, params);
}

/**
 * The filters of the list of builds. Each field but the last four becomes an exact term of its search. An empty term
 * selects the builds that have no such value.
 */
export interface BuildListFilter {
  readonly branch?: string;
  readonly user?: string;
  readonly commit?: string;
  readonly repo?: string;
  readonly role?: 'ci' | 'developer' | 'scoped-ci';
  readonly scope?: string;
  readonly host?: string;
  readonly command?: string;
  readonly kind?: 'build' | 'run';
  readonly search?: string;
  readonly state?: string;
  /** The range of start times, in milliseconds since the Unix epoch. It includes `from`, and excludes `to`. */
  readonly from?: number;
  readonly to?: number;
}

export function buildListUrl({ search, state, from, to, ...exact }: BuildListFilter): string {
  const terms = Object.entries(exact).flatMap(([name, value]) =>
    value === undefined ? [] : formatSearchTerm(name, value),
  );
  const toIso = (time?: number): string | undefined => (time === undefined ? undefined : new Date(time).toISOString());
  return withParams('/', {
    search: [...terms, search ?? ''].join(' ').trim(),
    state,
    from: toIso(from),
    to: toIso(to),
  });
}

/** Writes an exact term for the search of builds, such as `branch:main` or `user:"Ada Lovelace"`. */
export function formatSearchTerm(name: string, value: string): string {
  return `${name}:${/^$|[\s"]/.test(value) ? `"${value.replace(/["\\]/g, '\\$&')}"` : value}`;
}

/** Links to the history of a test. `params` may name one of its cases, by `suite` and `name`. */
export function testHistoryUrl(
  { label, repo, configuration }: { label: string; repo: string; configuration: { key: string } },
  params: QueryParams = {},
): string {
  return withParams('/tests/history', { label, repo, configuration: configuration.key, ...params });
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

/** Drops the slashes that a pasted link has at its end, or doubled before a build's id. A slash in an id is escaped. */
export function removeStraySlashes(): void {
  const { pathname, search, hash } = location;
  const tidied = pathname.replace(/^\/invocation\/+/, '/invocation/').replace(/\/+$/, '');
  const path = tidied === '/invocation' || tidied === '' ? '/' : tidied;
  // A path that starts with two slashes would be taken for a host.
  if (path !== pathname && !path.startsWith('//')) history.replaceState(history.state, '', path + search + hash);
}

/** Like `useState`, but keeps the value in the URL's query string, so that a link or a reload shows the same view. */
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
