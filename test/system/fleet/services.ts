import { S3_ACCESS_KEY, S3_SECRET_KEY, startS3 } from '../../support/s3.ts';
import { startPostgres, startRedis } from '../../support/services.ts';

/** Starts what deploy/fleet.yml needs. `env` has the variables that point it there. */
export async function startFleetServices(scope) {
  const [postgres, redis, s3] = [await startPostgres(scope), await startRedis(scope), await startS3(scope)];
  const env = {
    KILN_DATABASE_URL: await postgres.newDatabase(),
    KILN_REDIS_HOST: '127.0.0.1',
    KILN_REDIS_PORT: String(redis.port),
    KILN_REDIS_PASSWORD: 'hunter2',
    KILN_S3_ENDPOINT: s3.endpoint,
    KILN_S3_BUCKET: (await s3.newBucket()).name,
    KILN_S3_ACCESS_KEY: S3_ACCESS_KEY,
    KILN_S3_SECRET_KEY: S3_SECRET_KEY,
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  return { postgres, redis, s3, env };
}
