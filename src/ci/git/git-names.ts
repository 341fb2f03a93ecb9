import { invalidArgument, quote, quoteAddress } from '../../lib/errors.ts';

/*
 * Validates the addresses, branch names and object ids that callers supply and that are passed to git. Git cannot
 * mistake a valid value for an option, a local path or a remote helper.
 */

/** The prefix of a repository that has no remote. Its commits reach the CI runner through the CAS. */
export const LOCAL_REPO_PREFIX = 'local:';

/** The most submodules that a run checks out, nested ones included, and how deeply they may be nested. */
export const MAX_SUBMODULES = 500;
export const MAX_SUBMODULE_DEPTH = 8;

/** A parsed repository address. */
export interface RepoAddress {
  /** The canonical name, `host/path`. It is the same for an HTTPS address and its SSH form, and holds no password. */
  readonly name: string;
  /**
   * The URL to use when git may not use the system user's SSH keys, so it is HTTPS for an SSH address. It is undefined
   * if there is no remote.
   */
  readonly url: string | undefined;
  /** The original address, if it was an SSH address. */
  readonly sshUrl?: string;
}

/** Matches git's scp-like syntax, `[user@]host:path`. */
const SCP_LIKE_ADDRESS = /^(\w[\w.-]*@)?(\w[\w.-]+):(?![/:])(.*)$/;
/** Matches an address with no scheme, such as `github.com/owner/repo`. */
const SCHEMELESS_ADDRESS = /^\w[\w-]*\.[\w.-]+\//;

/** Parses a repository address, which may be empty or `local:NAME`. Throws INVALID_ARGUMENT if it is not supported. */
export function parseRepo(text: string): RepoAddress {
  if (text === '' || /^local:[\w.-]{1,128}$/.test(text)) return { name: text, url: undefined };
  const url = URL.parse(toUrlSyntax(text));
  // The host must start with a word character or an IPv6 address's bracket, so that it cannot be taken for an option.
  const isSupported = url && ['https:', 'http:', 'git:', 'ssh:'].includes(url.protocol) && /^[\w[]/.test(url.hostname);
  const isPrintableAscii = /^[!-~]{1,1024}$/.test(text);
  // ssh would take a user name that starts with a dash for an option.
  if (!isSupported || !isPrintableAscii || url.username.startsWith('-')) {
    throw invalidArgument('repo', `${quoteAddress(text)} is not an https, http, git or ssh address`);
  }
  const isSsh = url.protocol === 'ssh:';
  // An SSH port is left out, because it would be wrong in the HTTPS URL.
  const authority = isSsh ? url.hostname : url.host;
  const name = `${authority.toLowerCase()}${url.pathname.replace(/(\.git)?\/*$/, '')}`;
  return isSsh ? { name, url: `https://${authority}${url.pathname}`, sshUrl: text } : { name, url: url.href };
}

function toUrlSyntax(address: string): string {
  const [, user = '', host, path] = SCP_LIKE_ADDRESS.exec(address) ?? [];
  if (host) return `ssh://${user}${host}/${path}`;
  return SCHEMELESS_ADDRESS.test(address) ? `https://${address}` : address;
}

/** Throws INVALID_ARGUMENT if `name` breaks the rules of `git check-ref-format`. An empty name is allowed. */
export function checkBranchName(name: string, field: string): void {
  // In order: a leading dash or slash, a forbidden character, `..`, `@{`, `//`, a component that starts with a dot or
  // ends with `.lock`, a trailing slash or dot, and the names `@` and `HEAD`.
  const isInvalid = /^[-/]|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[/.]$|^(@|HEAD)$/u.test(name);
  if (isInvalid || name.length > 255)
    throw invalidArgument(field, `${quote(name)} is not a valid branch name of at most 255 characters`);
}

/** Throws INVALID_ARGUMENT unless `id` is a full SHA-1 object id in lower case. */
export function checkObjectId(id: string, field: string): void {
  if (!/^[0-9a-f]{40}$/.test(id)) throw invalidArgument(field, `${quote(id)} is not 40 hexadecimal digits`);
}
