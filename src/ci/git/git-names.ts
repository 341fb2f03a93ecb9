import { invalidArgument, quote, quoteAddress } from '../../lib/errors.ts';

/* What comes from a caller and reaches git. Nothing that passes can be taken for an option, a path or a helper. */

export const LOCAL_REPO_PREFIX = 'local:';

export interface RepoAddress {
  /** The same for every way of writing one repository, and with no password. */
  readonly name: string;
  /** Where it is fetched from with no credential but what the address has. None for `local:`. */
  readonly url: string | undefined;
  /** As it was given, if that was for SSH. */
  readonly sshUrl?: string;
}

const SCP_LIKE_ADDRESS = /^(\w[\w.-]*@)?(\w[\w.-]+):(?![/:])(.*)$/;

export function parseRepo(text: string): RepoAddress {
  if (text === '' || /^local:[\w.-]{1,128}$/.test(text)) return { name: text, url: undefined };
  const [, user = '', host, path] = SCP_LIKE_ADDRESS.exec(text) ?? [];
  const url = URL.parse(
    host ? `ssh://${user}${host}/${path}` : /^\w[\w-]*\.[\w.-]+\//.test(text) ? `https://${text}` : text,
  );
  const isSupported = url && ['https:', 'http:', 'git:', 'ssh:'].includes(url.protocol) && /^[\w[]/.test(url.hostname);
  if (!isSupported || !/^[!-~]{1,1024}$/.test(text) || url.username.startsWith('-')) {
    throw invalidArgument('repo', `${quoteAddress(text)} is not an https, http, git or ssh address`);
  }
  const isSsh = url.protocol === 'ssh:';
  const authority = isSsh ? url.hostname : url.host;
  const name = `${authority.toLowerCase()}${url.pathname.replace(/(\.git)?\/*$/, '')}`;
  return isSsh ? { name, url: `https://${authority}${url.pathname}`, sshUrl: text } : { name, url: url.href };
}

/** By the rules of `git check-ref-format`. */
export function checkBranchName(name: string, field: string): void {
  const isInvalid = /^[-/]|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[/.]$|^(@|HEAD)$/u.test(name);
  if (isInvalid || name.length > 255) throw invalidArgument(field, `${quote(name)} is not the name of a branch`);
}

export function checkObjectId(id: string, field: string): void {
  if (!/^[0-9a-f]{40}$/.test(id)) throw invalidArgument(field, `${quote(id)} is not 40 hexadecimal digits`);
}
