import { readdir, readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { HttpRoute } from '../../transport/http/route.ts';

/** The built web UI. This relative path resolves to the same directory from src/ and from dist/. */
const APP_DIR = new URL('../../../dist/ui/', import.meta.url);
const PAGE_PATHS = [
  '/',
  '/invocation/*',
  '/action/*',
  '/log',
  '/causes',
  '/trends',
  '/tests',
  '/tests/history',
  '/repos',
  '/repo/*',
  '/cluster',
  '/purges',
  '/sign-in',
  '/login',
  '/admin',
  '/admin/keys',
  '/admin/sessions',
  '/admin/audit-log',
];
const CONTENT_TYPES: Record<string, string> = { '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };

/**
 * If untrusted text is ever injected as markup, this policy keeps it from running scripts or reaching other origins.
 */
const CONTENT_SECURITY_POLICY =
  "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; object-src 'none'";
const PAGE_HEADERS = { 'content-security-policy': CONTENT_SECURITY_POLICY, 'cache-control': 'no-cache' };
/** Matches the addresses of the API and the caches, which answer a browser as they answer any client. */
const NON_PAGE_PATH = /^\/(?:api|assets|cache|kv|ac|cas)(?:\/|$)/;

/**
 * Creates the routes that serve the web UI's static files, from memory. They need no credentials, because the files
 * hold no data and include the sign-in page.
 */
export async function createAppRoutes(): Promise<HttpRoute[]> {
  const page = await readFile(new URL('index.html', APP_DIR), 'utf8');
  const assets = new Map<string, string>();
  for (const name of await readdir(new URL('assets/', APP_DIR)))
    assets.set(name, await readFile(new URL(`assets/${name}`, APP_DIR), 'utf8'));

  const publicRoute = (path: string, handle: HttpRoute['handle']): HttpRoute => ({
    method: 'GET',
    path,
    // The access rule 'probe' admits everyone.
    getRule: () => 'probe',
    handle,
  });
  const sendPage: HttpRoute['handle'] = async (exchange) => {
    for (const [name, value] of Object.entries(PAGE_HEADERS)) exchange.setHeader(name, value);
    exchange.sendText(200, page, 'text/html; charset=utf-8');
  };
  // The app drops a trailing slash from its address, and has a page of its own for an address that it does not know.
  const findFallbackPage: HttpRoute['findFallbackPage'] = (path) => {
    if (NON_PAGE_PATH.test(path)) return undefined;
    const isPage = PAGE_PATHS.some((known) => path === `${known}/`);
    return { status: isPage ? 200 : 404, headers: PAGE_HEADERS, html: page };
  };
  return [
    ...PAGE_PATHS.map((path) => ({ ...publicRoute(path, sendPage), ...(path === '/' && { findFallbackPage }) })),
    publicRoute('/assets/*', async (exchange) => {
      const asset = assets.get(exchange.pathParam);
      if (asset === undefined) throw new KilnError(Code.NOT_FOUND, `there is no asset ${quote(exchange.pathParam)}`);
      // An asset's name contains a hash of its contents, so browsers may cache it forever.
      exchange.setHeader('cache-control', 'max-age=31536000, immutable');
      exchange.sendText(200, asset, `${CONTENT_TYPES[extname(exchange.pathParam)] ?? 'text/plain'}; charset=utf-8`);
    }),
  ];
}
