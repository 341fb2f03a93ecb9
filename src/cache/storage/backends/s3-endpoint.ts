/* Works out, from the config and the environment, where S3's requests go and which region they are signed for. */

export interface S3Address {
  readonly endpoint?: string;
  readonly region?: string;
  readonly addressingStyle: 'auto' | 'path' | 'virtual';
}

export interface S3Region {
  readonly name: string;
  /** Where the name came from, for error messages. */
  readonly source: string;
}

/** Each pattern matches a provider's hosts. The region is its first group, or else the text beside it. */
const REGIONS_BY_HOST: readonly [RegExp, string?][] = [
  // This covers s3.REGION, s3-REGION, and the dual-stack, FIPS and VPC forms, in each of AWS's partitions.
  [/(?:^|\.)(?:s3-(?:fips-)?)?([a-z]{2,4}(?:-[a-z]+)+-\d+)(?:\.vpce)?\.amazonaws\.(?:com|com\.cn|eu)$/],
  [/(?:^|\.)s3(?:-external-1)?\.amazonaws\.com$/, 'us-east-1'],
  [/\.r2\.cloudflarestorage\.com$/, 'auto'],
  [/(?:^|\.)storage\.googleapis\.com$/, 'auto'],
  [/(?:^|\.)storage\.([a-z0-9-]+)\.rep\.googleapis\.com$/],
  [/(?:^|\.)s3\.([a-z0-9-]+)\.(?:backblazeb2\.com|wasabisys\.com|scw\.cloud)$/],
  [/(?:^|\.)([a-z]+\d+)\.digitaloceanspaces\.com$/],
  [/\.compat\.objectstorage\.([a-z0-9-]+)\.oraclecloud\.com$/],
];

/** These hosts take no bucket in the path: AWS's FIPS and accelerated endpoints, Alibaba's OSS and Tencent's COS. */
const VIRTUAL_ONLY_HOST = /^s3-(?:fips|accelerate)\b.*\.amazonaws\.com$|\.(?:aliyuncs|myqcloud)\.com$/;

/** Returns the config's endpoint, or else the environment's. Undefined means AWS's own for the region. */
export function chooseS3Endpoint({ endpoint }: Pick<S3Address, 'endpoint'>, env = process.env): string | undefined {
  if (endpoint || env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS === 'true') return endpoint;
  return env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || undefined;
}

/** Returns the region that an endpoint's host name carries, if it is in a form that Kiln knows. */
export function findEndpointRegion(endpoint: string | undefined): string | undefined {
  const host = getHostName(endpoint);
  for (const [pattern, region] of REGIONS_BY_HOST) {
    const match = pattern.exec(host);
    if (match) return region ?? match[1];
  }
  return undefined;
}

/**
 * Returns the region that the config, the endpoint or the environment names. The endpoint comes before the environment,
 * because it accepts no region but its own, whereas a variable may only say where this machine is.
 */
export function findS3Region(
  { region, endpoint }: Omit<S3Address, 'addressingStyle'>,
  env = process.env,
): S3Region | undefined {
  const candidates = [
    { name: region, source: 'the config' },
    { name: findEndpointRegion(endpoint), source: 'the endpoint' },
    { name: env.AWS_REGION, source: 'AWS_REGION' },
    { name: env.AWS_DEFAULT_REGION, source: 'AWS_DEFAULT_REGION' },
  ];
  return candidates.find((candidate): candidate is S3Region => Boolean(candidate.name));
}

/** Whether the bucket goes in a request's path instead of its host name. A private server seldom has wildcard DNS. */
export function usesPathStyle({ endpoint, addressingStyle }: S3Address): boolean {
  if (addressingStyle !== 'auto') return addressingStyle === 'path';
  return endpoint !== undefined && !VIRTUAL_ONLY_HOST.test(getHostName(endpoint));
}

function getHostName(endpoint = ''): string {
  return URL.canParse(endpoint) ? new URL(endpoint).hostname : '';
}
