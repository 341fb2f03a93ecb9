/** What a user typed into the search box of a build's targets or cache requests. */
export interface SearchTerm {
  /** The text, without the spaces and the quotes around it. */
  readonly text: string;
  /** True if the text was in quotes, which asks for values that equal it. */
  readonly isQuoted: boolean;
}

/** The part of a digest that a search gives. */
export interface DigestTerm {
  readonly hashPrefix: string;
  readonly size: number | undefined;
}

/** Matches a whole hash and its size anywhere in a text, such as a resource name, a link or a line of Bazel's output. */
const FULL_DIGEST = /(?<![0-9a-f])([0-9a-f]{32,})(?:[/:_-](\d+))?/i;
/** Matches a shortened digest as the pages show it: `c0320c40/3000000`, `c0320c40…` or `c0320c40ab12 · 2.9 MiB`. */
const SHORT_DIGEST = /^(?:\w+[/:])??([0-9a-f]{6,})(?:…|\.{3})?(?:[/:-](\d*)| · .*)?$/i;

export function parseSearchTerm(search: string): SearchTerm {
  const trimmed = search.trim();
  const quoted = /^(["'])(.+)\1$/s.exec(trimmed)?.[2];
  return { text: quoted ?? trimmed, isQuoted: quoted !== undefined };
}

/** Returns undefined if the text does not look like a digest. */
export function parseDigestTerm(text: string): DigestTerm | undefined {
  const [, hashPrefix, size] = FULL_DIGEST.exec(text) ?? SHORT_DIGEST.exec(text) ?? [];
  return hashPrefix === undefined ? undefined : { hashPrefix, size: size ? Number(size) : undefined };
}
