import { Code, errorMessage, KilnError } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { printNotice } from '../output.ts';
import { parseWebAddress } from './addresses.ts';
import { requestJson } from './http-client.ts';
import { type LoginSession, listLogins, removeLogin, type SavedLogin } from './saved-logins.ts';

/** Implements `kiln logout`. If the server cannot be told, the login is kept, so that the user can try again. */
export async function logOut(server: string | undefined, { force }: { force?: boolean }): Promise<void> {
  const login = chooseLogin(server);
  if (!login) return printNotice(`You are not logged in${server ? ` to ${server}` : ''}.`);
  try {
    await endSession(login);
  } catch (error) {
    if (!force) {
      const { code, message } = KilnError.from(error);
      throw new KilnError(code, `you are still logged in: ${message}; try again, or forget the login with --force`);
    }
    removeLogin(login);
    return printNotice(
      `Forgot the login. Its session lasts until it expires, or an admin ends it: ${errorMessage(error)}`,
    );
  }
  removeLogin(login);
  printNotice(`Logged out of ${login.url}.`);
}

/** Ends a session on its server. That succeeds too if it has already ended. */
export async function endSession({ url, secret, tls }: LoginSession): Promise<void> {
  await requestJson(new URL('/api/login/logout', url), { body: { secret }, tls, timeoutMs: 15 * SECOND });
}

function chooseLogin(server: string | undefined): SavedLogin | undefined {
  const logins = listLogins();
  if (server !== undefined) {
    return logins.find(({ grpcUrl }) => grpcUrl === server) ?? findByUrl(logins, parseWebAddress(server, 'server'));
  }
  if (logins.length <= 1) return logins[0];
  const urls = logins.map(({ url }) => url).join(', ');
  throw new KilnError(Code.INVALID_ARGUMENT, `you are logged in to several servers; name one of ${urls}`);
}

function findByUrl(logins: readonly SavedLogin[], url: string): SavedLogin | undefined {
  return logins.find((login) => login.url === url);
}
