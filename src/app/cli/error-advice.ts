import { Code, hasCode } from '../../lib/errors.ts';

/** Matches the server's two ways of saying that a call had no credential, with its advice on headers. */
const MISSING_CREDENTIAL = /(a credential is needed to [^:]+): send a bearer token.*|(without a credential)$/;
/** Matches the words that grpc-js puts around the cause of a failed connection. */
const FAILED_CONNECTION = /No connection established\. Last error: (?:Error: )?(.+?)\.? Resolution note:.*$/s;
const UNTRUSTED_CERTIFICATE = /unable to verify the first certificate|self.signed certificate|local issuer certificate/;

/** Returns an error's message for a user of the command line, who sets a variable or a flag and not a header. */
export function adviseOnError(error: Error): string {
  if (!hasCode(error, Code.UNAUTHENTICATED)) {
    return error.message.replace(FAILED_CONNECTION, (_, cause: string) => adviseOnConnection(cause));
  }
  const advice = 'set KILN_API_KEY to an API key, or pass --auth-token FILE; a person can run `kiln login` instead';
  return error.message.replace(MISSING_CREDENTIAL, `$1$2; ${advice}`);
}

function adviseOnConnection(cause: string): string {
  if (UNTRUSTED_CERTIFICATE.test(cause)) {
    return `${cause}; if a private CA signed the server's certificate, give the CA's to --server-cert`;
  }
  if (cause.includes('ECONNREFUSED'))
    return `${cause}; start the server, or name its address in --remote or KILN_REMOTE`;
  return cause;
}
