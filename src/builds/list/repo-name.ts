/** Matches `SCHEME://USER@HOST:PORT/PATH`. A user may have been replaced by `<REDACTED>`, which `URL` would reject. */
const URL_FORM = /^[a-z][a-z0-9+.-]*:\/\/(?:[^/]*@)?(\[[^\]/]*\]|[^/:]*)(?::\d*)?(\/.*)?$/;
/** Matches git's short form of an SSH address, `USER@HOST:PATH`. Without a user, the host must have a dot. */
const SCP_FORM = /^(?:[^/@:]+@([^/:]+)|([^/:]+\.[^/:]+)):(.*)$/;
/** Matches the port in `HOST:PORT/PATH`, which is how a CI run names its repository. */
const PORT_AFTER_HOST = /^([^/@:]+):\d{1,5}(?=\/)/;

/**
 * Gives one name to all the addresses of a repository: `HOST/PATH` in lower case, with no user, port or `.git`. The
 * host `github.com` is left out, because GitHub Actions reports a repository there as `owner/name`.
 */
export function normalizeRepo(address: string): string {
  const text = address.trim().toLowerCase().replace(PORT_AFTER_HOST, '$1');
  const url = URL_FORM.exec(text);
  const scp = SCP_FORM.exec(text);
  let name = text;
  if (url) name = `${url[1]}${url[2] ?? ''}`;
  else if (scp) name = `${scp[1] ?? scp[2]}/${scp[3]}`;
  return name
    .replace(/\/+/g, '/')
    .replace(/(?:\.git)?\/?$/, '')
    .replace(/^(?:www\.|ssh\.)?github\.com\//, '');
}
