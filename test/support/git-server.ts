import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { tempDir, thisTest } from './scope.ts';

/**
 * Serves git and Git LFS over HTTP on loopback. With `login`, as `USER:PASSWORD`, the repositories whose names start
 * with `private` need it, and with `asksAlways` any request does. `logins` collects every login that arrives.
 */
export async function gitServer({ login, asksAlways, scope = thisTest } = {}) {
  const [root, logins, lfsDownloads, lfsStores] = [tempDir(scope), new Set(), [], []];
  const findObject = (oid) =>
    lfsStores.map((store) => join(store, oid.slice(0, 2), oid.slice(2, 4), oid)).find(existsSync);

  const server = createServer(async (request, response) => {
    const { pathname, search } = new URL(request.url, url);
    const given = request.headers.authorization && atob(request.headers.authorization.slice('Basic '.length));
    if (given) logins.add(given);
    if ((asksAlways || pathname.startsWith('/private')) && (!given || given !== login))
      return response.writeHead(401, { 'www-authenticate': 'Basic realm="git"' }).end();
    if (pathname.endsWith('/objects/batch')) {
      const objects = JSON.parse(await text(request)).objects.map((object) => ({
        ...object,
        ...(findObject(object.oid)
          ? { actions: { download: { href: `${url}/lfs/${object.oid}` } } }
          : { error: { code: 404, message: 'no such object' } }),
      }));
      return response
        .writeHead(200, { 'content-type': 'application/vnd.git-lfs+json' })
        .end(JSON.stringify({ objects }));
    }
    if (pathname.startsWith('/lfs/')) {
      lfsDownloads.push(pathname);
      return response.end(readFileSync(findObject(pathname.slice('/lfs/'.length))));
    }
    const env = {
      PATH: process.env.PATH,
      GIT_PROJECT_ROOT: root,
      GIT_HTTP_EXPORT_ALL: '1',
      GIT_PROTOCOL: request.headers['git-protocol'],
      PATH_INFO: pathname,
      QUERY_STRING: search.slice(1),
      REQUEST_METHOD: request.method,
      CONTENT_TYPE: request.headers['content-type'],
      HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
    };
    const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] });
    request.pipe(backend.stdin).on('error', () => {});
    const output = Buffer.concat(await backend.stdout.toArray());
    const end = output.indexOf('\r\n\r\n');
    const headers = new Headers(
      String(output.subarray(0, end))
        .split('\r\n')
        .map((line) => line.split(': ')),
    );
    response.writeHead(Number.parseInt(headers.get('status') ?? '200', 10), Object.fromEntries(headers));
    response.end(output.subarray(end + 4));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  scope.defer(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}`;

  /** Makes the server's repository `name` a copy of `repo`, with its LFS objects. Returns its address. */
  function publish(repo, name) {
    const path = join(root, `${name}.git`);
    if (!existsSync(path)) execFileSync('git', ['init', '--quiet', '--bare', '--initial-branch=main', path]);
    repo.git('push', '--quiet', '--mirror', '--no-verify', path);
    lfsStores.push(join(repo.path, '.git/lfs/objects'));
    return `${url}/${name}.git`;
  }
  return { url, logins, lfsDownloads, publish };
}
