import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { thisTest } from './scope.ts';

/** One request on a connection of its own. A `body` that is a list is sent in chunks, with no length. */
export async function request(url, { body, ...options } = {}) {
  const outgoing = (url.startsWith('https:') ? https : http).request(url, { agent: false, ...options });
  if (Array.isArray(body)) for (const chunk of body) outgoing.write(chunk);
  outgoing.end(Array.isArray(body) ? undefined : body);
  const [response] = await once(outgoing, 'response');
  outgoing.on('error', () => {});
  const bytes = await buffer(response);
  return { status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() };
}

/** A web server on loopback. Each of `pages` is a body or a handler, by its path; `requests` is what it was asked. */
export async function webServer(pages, { host = '127.0.0.1', scope = thisTest } = {}) {
  const requests = [];
  const server = http.createServer((incoming, response) => {
    requests.push({ path: incoming.url, headers: incoming.headers });
    const page = pages[incoming.url];
    if (typeof page === 'function') page(response, incoming);
    else response.writeHead(page === undefined ? 404 : 200).end(page);
  });
  await once(server.listen(0, host), 'listening');
  scope.defer(() => {
    server.close();
    server.closeAllConnections();
  });
  const { port } = server.address();
  return { url: `http://${host}:${port}`, port, pages, requests };
}

/** The samples of a server's `/metrics`, by name and labels as they are written there. */
export async function scrape({ httpUrl }, headers) {
  const lines = (await request(`${httpUrl}/metrics`, { headers })).text.split('\n');
  const samples = lines.filter((line) => /^\w/.test(line)).map((line) => line.split(/ (?=\S+$)/));
  return Object.fromEntries(samples.map(([name, value]) => [name, Number(value)]));
}
