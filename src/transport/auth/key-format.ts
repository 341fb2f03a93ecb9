/** An API key is `kiln_ID_SECRET`. */
export const KEY_PATTERN = /^kiln_[0-9a-f]{12}_[0-9a-f]{48}$/;

/** Checks a key that an operator generated. The error does not quote the text, which may be a secret. */
export function parseProvisionedKey(text: string): string {
  // A Kubernetes Secret that was made from a file ends in a newline.
  const key = text.trim();
  if (KEY_PATTERN.test(key)) return key;
  throw new Error('expected an API key; generate one with: echo kiln_$(openssl rand -hex 6)_$(openssl rand -hex 24)');
}
