import { invalidArgument, quote, quoteAddress } from '../../lib/errors.ts';

/* What comes from a caller and reaches git. Nothing that passes can be taken for an option, a path or a helper. */

export const LOCAL_REPO = 'local:';

export interface RepoAddress {
  /** The same for every way of writing one repository, and with no password. */
  readonly name: string;
  /** Where it is fetched from with no credential but what the address has. None for `local:`. */
  readonly url: string | undefined;
  /** As it was given, if that was for SSH. */
  readonly sshUrl?: string;
}

const SCP_FORM = /^(\w[\w.-]*@)?(\w[\w.-]+):(?![/:])(.*)$/;

export function parseRepo(text: string): RepoAddress {
  if (text === '' || /^local:[\w.-]{1,128}$/.test(text)) return { name: text, url: undefined };
  const [, user = '', host, path] = SCP_FORM.exec(text) ?? [];
  const url = URL.parse(
    host ? `ssh://${user}${host}/${path}` : /^\w[\w-]*\.[\w.-]+\//.test(text) ? `https://${text}` : text,
  );
  const isKnown = url && ['https:', 'http:', 'git:', 'ssh:'].includes(url.protocol) && /^[\w[]/.test(url.hostname);
  if (!isKnown || !/^[!-~]{1,1024}$/.test(text) || url.username.startsWith('-')) {
    throw invalidArgument('repo', `${quoteAddress(text)} is not an https, http, git or ssh address`);
  }
  const isSsh = url.protocol === 'ssh:';
  const place = isSsh ? url.hostname : url.host;
  const name = `${place.toLowerCase()}${url.pathname.replace(/(\.git)?\/*$/, '')}`;
  return isSsh ? { name, url: `https://${place}${url.pathname}`, sshUrl: text } : { name, url: url.href };
}

/** By the rules of `git check-ref-format`. */
export function checkBranch(name: string, field: string): void {
  const isBad = /^[-/]|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[/.]$|^(@|HEAD)$/u.test(name);
  if (isBad || name.length > 255) throw invalidArgument(field, `${quote(name)} is not the name of a branch`);
}

export function checkObjectId(id: string, field: string): void {
  if (!/^[0-9a-f]{40}$/.test(id)) throw invalidArgument(field, `${quote(id)} is not 40 hexadecimal digits`);
}
