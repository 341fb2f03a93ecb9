import { readdir, readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Route } from '../../transport/http/route.ts';

/** The same from src/ as from dist/. */
const APP = new URL('../../../dist/ui/', import.meta.url);
const PAGES = ['/', '/invocation/*', '/action/*', '/repos', '/repo/*', '/cluster', '/sign-in'];
const TYPES: Record<string, string> = { '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };

/** Even text that slipped into the page as markup could run nothing, and load nothing from elsewhere. */
const POLICY = "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; object-src 'none'";

/** The browser app. It is the same for everyone and holds no data, so it is open to all, as a sign-in page must be. */
export async function appRoutes(): Promise<Route[]> {
  const page = await readFile(new URL('index.html', APP), 'utf8');
  const assets = new Map<string, string>();
  for (const name of await readdir(new URL('assets/', APP)))
    assets.set(name, await readFile(new URL(`assets/${name}`, APP), 'utf8'));

  const open = (path: string, handle: Route['handle']): Route => ({
    method: 'GET',
    path,
    ruleOf: () => 'probe',
    handle,
  });
  return [
    ...PAGES.map((path) =>
      open(path, async (exchange) => {
        exchange.setHeader('content-security-policy', POLICY);
        exchange.setHeader('cache-control', 'no-cache');
        exchange.sendText(200, page, 'text/html; charset=utf-8');
      }),
    ),
    open('/assets/*', async (exchange) => {
      const asset = assets.get(exchange.rest);
      if (asset === undefined) throw new KilnError(Code.NOT_FOUND, `there is no asset ${quote(exchange.rest)}`);
      // Its name has a hash of its contents.
      exchange.setHeader('cache-control', 'max-age=31536000, immutable');
      exchange.sendText(200, asset, `${TYPES[extname(exchange.rest)] ?? 'text/plain'}; charset=utf-8`);
    }),
  ];
}
