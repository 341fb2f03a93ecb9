import { unescape as percentDecode } from 'node:querystring';
import { Code, KilnError } from '../../lib/errors.ts';
import type { GitAccess, GitLogin } from './git-access.ts';
import { parseRepo } from './git-names.ts';

/*
 * A commit can name other addresses for the runner to fetch: those of its submodules, and its Git LFS server. Whoever
 * wrote the commit chose them, so they get the repository's credential only if they are on the repository's own server.
 */

/**
 * Returns how to fetch from `address` for a run of the repository `main`. Throws if the address is not supported.
 * The author of a fork may not read all that the credentials can, nor reach all that the runner can, so a fork's
 * addresses must be on the repository's server and are fetched anonymously.
 */
export function getRelatedAccess(main: GitAccess, address: string, { isFork }: { isFork: boolean }): GitAccess {
  const isSameServer = getServer(address) !== undefined && getServer(address) === getServer(main.repo);
  if (!isFork)
    return { ...main, repo: address, login: isSameServer ? (main.login ?? getAddressLogin(main)) : undefined };
  if (isSameServer) return { repo: address, useSystemGitCredentials: false };
  throw new KilnError(Code.PERMISSION_DENIED, "for a fork, the runner fetches only from the repository's own server");
}

/** Resolves a submodule's URL as git does: one that starts with `./` or `../` is relative to its parent's address. */
export function resolveSubmoduleUrl(parentAddress: string, url: string): string {
  if (!/^\.\.?\//.test(url)) return url;
  const { sshUrl } = parseRepo(parentAddress);
  let base = (sshUrl ?? getAnonymousUrl(parentAddress)).replace(/\/+$/, '');
  let separator = '/';
  const [steps = ''] = /^(\.\.?\/)+/.exec(url) ?? [];
  for (const _ of steps.matchAll(/\.\.\//g)) {
    // In `git@host:repo`, the path starts after the colon.
    const end = base.includes('/') ? base.lastIndexOf('/') : base.lastIndexOf(':');
    separator = base.charAt(end);
    base = base.slice(0, Math.max(0, end));
  }
  return base + separator + url.slice(steps.length);
}

/** Returns a repository's URL without a user name or a password, or '' if it has no remote. */
export function getAnonymousUrl(address: string): string {
  return parseRepo(address).url?.replace(/\/\/[^/]*@/, '//') ?? '';
}

/** Returns the scheme, host and port of an address. */
function getServer(address: string): string | undefined {
  const url = URL.parse(parseRepo(address).url ?? '');
  return url ? `${url.protocol}//${url.host.toLowerCase()}` : undefined;
}

function getAddressLogin({ repo }: GitAccess): GitLogin | undefined {
  const { username = '', password = '' } = URL.parse(parseRepo(repo).url ?? '') ?? {};
  // Unlike `decodeURIComponent`, this accepts a percent sign that starts no escape.
  return username || password ? { user: percentDecode(username), password: percentDecode(password) } : undefined;
}
