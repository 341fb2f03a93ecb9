import { Code, hasCode } from '../../lib/errors.ts';

/** Matches the server's two ways of saying that a call had no credential, with its advice on headers. */
const MISSING_CREDENTIAL = /(a credential is needed to [^:]+): send a bearer token.*|(without a credential)$/;

/** Returns an error's message for a user of the command line, who sets a variable or a flag and not a header. */
export function adviseOnError(error: Error): string {
  if (!hasCode(error, Code.UNAUTHENTICATED)) return error.message;
  const advice = 'set KILN_API_KEY to an API key, or pass --auth-token FILE; a person can run `kiln login` instead';
  return error.message.replace(MISSING_CREDENTIAL, `$1$2; ${advice}`);
}
