/** Escapes text so that Bazel reads it as one word of a .bazelrc. Control characters become spaces. */
export function escapeBazelrcWord(text: string): string {
  return text.replace(/\p{Cc}/gu, ' ').replace(/[\\'"# ]/g, '\\$&');
}
