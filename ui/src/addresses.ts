import { useSearchParams } from 'wouter';

/* Every link that the app shows is made here, from a fixed path and escaped text. None comes from a build. */

export type Params = Record<string, string | number | boolean | undefined>;

interface InCas {
  readonly instance: string;
  readonly digest: string;
}

export function withParams(path: string, params: Params): string {
  const given = Object.entries(params).filter(([, value]) => value !== undefined && value !== '');
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return query ? `${path}?${query}` : path;
}

export function buildPage(id: string, params: Params = {}): string {
  return withParams(`/invocation/${encodeURIComponent(id)}`, params);
}

export function buildApi(id: string, part = ''): string {
  return `/builds/${encodeURIComponent(id)}${part}`;
}

export function runApi(id: string, part = ''): string {
  return `/runs/${encodeURIComponent(id)}${part}`;
}

export function repoPage(name: string, params: Params = {}): string {
  return withParams(`/repo/${name.split('/').map(encodeURIComponent).join('/')}`, params);
}

export function actionPage({ instance, digest }: InCas, context: { build?: string; operation?: string } = {}): string {
  return withParams(`/action/${digest.split('/').map(encodeURIComponent).join('/')}`, { instance, ...context });
}

export function download({ instance, digest }: InCas, name: string): string {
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
