import { hash, randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import type { ApprovedLoginView, PolledLoginView, StartedLoginView } from '../../web/login/views.ts';
import { escapeControlChars, printNotice } from '../output.ts';
import { requestJson, type TlsFiles } from './http-client.ts';
import { openBrowser } from './open-browser.ts';

const POLL_MS = SECOND;
const TIMEOUT_MS = 30 * SECOND;
const MAX_WAIT_MS = 30 * MINUTE;

/** Asks the user to approve a login in a browser, and waits until they have. Throws if they deny it, or never answer. */
export async function requestApproval(url: string, tls: TlsFiles, opensBrowser: boolean): Promise<ApprovedLoginView> {
  const post = <T>(path: string, body: object): Promise<T> =>
    requestJson<T>(new URL(path, url), { body, tls, timeoutMs: TIMEOUT_MS });
  // The page's address holds only a hash of this secret, so whoever sees the address cannot collect the session.
  const verifier = randomBytes(32).toString('base64url');
  const challenge = hash('sha256', verifier, 'base64url');
  const started = await post<StartedLoginView>('/api/login/start', { challenge, machine: hostname() }).catch(
    (error) => {
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        `${url} does not offer logins; check that it is the web UI of a Kiln server, and that the server is up to date`,
      );
    },
  );
  // Only the path and the query are taken from the server, since the address goes to another program.
  const { pathname, search } = new URL(started.path, url);
  const page = `${url}/${pathname.replace(/^\//, '')}${search}`;
  printNotice(`To log in, open this page in a browser, on any machine:\n\n  ${page}\n`);
  printNotice(`Approve the login only if the page shows the code ${escapeControlChars(started.code)}. Waiting…`);
  if (opensBrowser) openBrowser(page);

  // An approval at the last moment still has to be collected.
  const deadline = Date.now() + Math.min(started.lifetimeMs, MAX_WAIT_MS) + 5 * POLL_MS;
  let failure: KilnError | undefined;
  while (Date.now() < deadline) {
    await setTimeout(POLL_MS);
    try {
      const polled = await post<PolledLoginView>('/api/login/poll', { verifier });
      if (polled.state === 'approved') return polled;
      if (polled.state === 'denied') throw new KilnError(Code.PERMISSION_DENIED, 'the login was denied in the browser');
      failure = undefined;
    } catch (error) {
      // The server may be restarting, and NOT_FOUND comes from a replica of an older release.
      if (!hasCode(error, Code.UNAVAILABLE, Code.NOT_FOUND)) throw error;
      if (!failure) printNotice(`Still waiting, although ${error.message}`);
      failure = error;
    }
  }
  throw failure ?? new KilnError(Code.DEADLINE_EXCEEDED, 'nobody approved the login in time; run `kiln login` again');
}
