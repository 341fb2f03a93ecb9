import { S3ServiceException } from '@aws-sdk/client-s3';
import { errorMessage } from '../../../lib/errors.ts';
import type { BackendFault } from '../../../lib/health/backend-check.ts';
import { formatHttpStatus } from '../../../lib/net/http-status.ts';
import { findEndpointRegion, type S3Region } from './s3-endpoint.ts';

/** What a client was set up with, which decides the advice that its errors give. */
export interface S3Setup {
  readonly endpoint: string | undefined;
  readonly region: S3Region;
  /** Whether the config has keys. Otherwise the SDK's credential chain supplies them. */
  readonly hasKeys: boolean;
}

const CREDENTIAL_SOURCES =
  'set access-key and secret-key, or give the AWS SDK credentials: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, AWS_PROFILE, a web identity, or the role of a container or an instance';

export function isMissingObjectError(error: unknown): boolean {
  return error instanceof S3ServiceException && ['NotFound', 'NoSuchKey'].includes(error.name);
}

export function getS3Status(error: unknown): number | undefined {
  return error instanceof S3ServiceException ? error.$metadata.httpStatusCode : undefined;
}

/** Says what an error of the SDK means, and what to do. `ifDenied` is the advice for a lack of permission. */
export function explainS3Error(error: unknown, setup: S3Setup, ifDenied?: string): BackendFault {
  if (!(error instanceof S3ServiceException)) return explainClientError(error);
  const status = error.$metadata.httpStatusCode ?? 0;
  const actual = status === 301 || status === 307 || status === 400 ? findBucketRegion(error) : undefined;
  if (actual) {
    const fault = explainWrongRegion(actual, setup);
    if (fault) return fault;
  }
  // The SDK says "UnknownError" when a response has no body, as with any HEAD. Only the HTTP status is known then.
  const hasBody = error.message !== 'UnknownError';
  const detail = hasBody ? `${error.name}: ${trimSentence(error.message)}` : `it answered ${formatHttpStatus(status)}`;
  const keys = (names: string): string => (setup.hasKeys ? names : 'the credentials that the AWS SDK found');
  const checkRegion = `check the region, which is ${setup.region.name} (from ${setup.region.source}), and the endpoint`;
  switch (error.name) {
    case 'SignatureDoesNotMatch':
      return { detail, fix: `check ${keys('secret-key')}, and that no proxy changes the requests` };
    case 'InvalidAccessKeyId':
      return { detail, fix: `check ${keys('access-key')}` };
    case 'ExpiredToken':
    case 'InvalidToken':
      return { detail, fix: 'renew the credentials, or use a role, whose credentials renew themselves' };
    case 'RequestTimeTooSkewed':
      return { detail, fix: "set this machine's clock" };
    case 'AccessDenied':
      return { detail, fix: ifDenied ?? "check the policy of Kiln's keys or role, and that of the bucket" };
    case 'NoSuchBucket':
    case 'NotFound':
      return { detail, fix: 'create the bucket, or correct its name' };
    case 'AuthorizationHeaderMalformed':
    case 'IllegalLocationConstraintException':
      return { detail, fix: checkRegion };
  }
  if (status === 403) return { detail, fix: 'check the keys, and that they may read and list the bucket' };
  if (status === 301 || (status === 400 && !hasBody)) return { detail, fix: checkRegion };
  return { detail, isFull: status === 507 || /Quota/.test(error.name) };
}

/** S3 names a bucket's region in a header, which even the answer to a HEAD has. Other servers name it in the body. */
function findBucketRegion(error: S3ServiceException): string | undefined {
  const { Region } = error as { Region?: unknown };
  const named =
    error.$response?.headers['x-amz-bucket-region'] ?? Region ?? /expecting '(.+?)'/.exec(error.message)?.[1];
  return typeof named === 'string' && /^[\w-]{1,64}$/.test(named) ? named : undefined;
}

function explainWrongRegion(actual: string, { endpoint, region }: S3Setup): BackendFault | undefined {
  const ofEndpoint = findEndpointRegion(endpoint);
  if (ofEndpoint && ofEndpoint !== actual) {
    return {
      detail: `the bucket is in the region ${actual}, but the endpoint is in ${ofEndpoint}`,
      fix: `set region: ${actual}, and use that region's endpoint or, for AWS, none`,
    };
  }
  if (actual === region.name) return undefined;
  return {
    detail: `the bucket is in the region ${actual}, but requests are signed for ${region.name} (from ${region.source})`,
    fix: `set region: ${actual}`,
  };
}

/** Explains a failure that is not S3's answer. */
function explainClientError(error: unknown): BackendFault {
  // A connection that was tried at several addresses fails with an error that has no message of its own.
  const cause: unknown = error instanceof AggregateError ? error.errors[0] : error;
  const detail = trimSentence(errorMessage(cause).split('\n')[0] ?? '');
  if (error instanceof S3CredentialsError) return { detail, fix: CREDENTIAL_SOURCES };
  if (/certificate/i.test(detail)) return { detail, fix: "set NODE_EXTRA_CA_CERTS to the file of the server's CA" };
  return { detail, fix: 'check the endpoint, and that this machine can reach it' };
}

/** Marks a failure of the credential chain, which may otherwise look like a failure to reach S3. */
export class S3CredentialsError extends Error {
  constructor(cause: unknown) {
    super(`the AWS SDK could not get credentials: ${errorMessage(cause)}`, { cause });
  }
}

function trimSentence(text: string): string {
  return text.replace(/\.\s*$/, '');
}
