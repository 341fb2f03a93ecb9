import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SECOND } from '../../../../src/lib/units.ts';
import { startRelay } from '../../../support/relay.ts';
import { S3_ACCESS_KEY, S3_SECRET_KEY, startS3 } from '../../../support/s3.ts';
import { startPostgres, startRedis } from '../../../support/services.ts';
import { expectOnly } from '../leftovers.ts';
import { keepsFor } from '../retention.ts';
import { startS3Gateway } from '../s3-gateway.ts';
import { cut, startServers, startWorker, waitForFaultDuration } from './common.ts';

const RETENTION = 20 * SECOND;
const LARGEST_IN_INDEX = 1024;

/** Two replicas on PostgreSQL, Redis and S3, as in deploy/fleet.yml, whose cleaners delete all that they may. */
export async function fleet(run) {
  const { scope, transfers } = run;
  const [postgres, redis, s3] = [await startPostgres(scope), await startRedis(scope), await startS3(scope)];
  const database = new URL(await postgres.newDatabase());
  const relays = [await startRelay(scope, [database.port]), await startRelay(scope, [redis.port])];
  database.port = relays[0].port;
  const [gateway, bucket] = [await startS3Gateway(scope, s3.endpoint, run.random.fork('S3')), await s3.newBucket()];
  const config = join(run.folder, 'fleet.yml');
  writeFileSync(config, configText({ database, redisPort: relays[1].port, s3Port: gateway.port, bucket: bucket.name }));
  const deployment = await startServers(run, [[config], [config]], { mayRefuseToStart: /PostgreSQL|database/ });
  const { worker, workDir, faults: workerFaults } = startWorker(run, deployment.grpcUrl);

  const backends = [...relays, gateway];
  const restart = (service, signal) => async (random) => {
    await service.stop(signal);
    await waitForFaultDuration(random);
    await service.start();
  };
  const setS3Mode = (mode) => async (random) => {
    gateway.mode = mode;
    await waitForFaultDuration(random);
    gateway.mode = 'healthy';
  };
  /** Changes a byte of an object, truncates it or deletes it. Resolves to false if the cleaner has deleted it first. */
  const corruptObject = async (random, { digest }) => {
    const object = { Bucket: bucket.name, Key: `${digest.hash}_${digest.size}` };
    try {
      const { Body, ETag } = await s3.admin.getObject(object);
      const bytes = await Body.transformToByteArray();
      const at = random.between(0, digest.size);
      const replace = (damaged) => s3.admin.putObject({ ...object, Body: damaged, IfMatch: ETag });
      await random.pick([
        () => replace(bytes.with(at, ~bytes[at])),
        () => replace(bytes.subarray(0, at)),
        () => s3.admin.deleteObject(object),
      ])();
      return true;
    } catch (error) {
      if (['NoSuchKey', 'PreconditionFailed'].includes(error.name)) return false;
      throw error;
    }
  };
  return {
    ...deployment,
    processes: [...deployment.servers, worker],
    retention: keepsFor(RETENTION),
    checksWholeBlobsOnly: true,
    faults: [
      ...deployment.faults,
      ...workerFaults,
      { name: 'restart PostgreSQL', part: 'PostgreSQL', inject: restart(postgres, 'SIGINT') },
      { name: 'crash PostgreSQL', part: 'PostgreSQL', inject: restart(postgres, 'SIGQUIT') },
      { name: 'kill Redis', part: 'Redis', inject: restart(redis, 'SIGKILL') },
      { name: 'make S3 slow', part: 'S3', inject: setS3Mode('slow') },
      { name: 'make S3 fail', part: 'S3', inject: setS3Mode('failing') },
      {
        name: 'damage an object in S3',
        part: 'S3',
        inject: (random) =>
          transfers.damageOne(
            random,
            (size) => size > LARGEST_IN_INDEX,
            (made) => corruptObject(random, made),
          ),
      },
      { name: 'cut the connections to PostgreSQL, Redis and S3', part: 'network', inject: () => cut(backends) },
    ],
    links: [...deployment.links, ...backends],
    inspect: () => expectOnly(workDir, 'inputs'),
  };
}

function configText({ database, redisPort, s3Port, bucket }) {
  return `
server: [!channel {port: 0, insecure-mode: true}]
http: {address: "127.0.0.1:0"}
connections:
  - !sql-connection &sql {connection-string: "${database}"}
  - !redis-connection &redis {host: 127.0.0.1, port: ${redisPort}, password: hunter2}
builds: {sql: *sql, redis: *redis}
storages:
  - !sql-index &store
    sql: *sql
    max-inline-blob-size: ${LARGEST_IN_INDEX}
    storage: !with-cache-storage
      cache: !lru-storage {size: 2M}
      fallback: !s3-storage {endpoint: "http://127.0.0.1:${s3Port}", bucket: ${bucket}, access-key: ${S3_ACCESS_KEY}, secret-key: ${S3_SECRET_KEY}}
caches: [!redis-action-cache &results {redis: *redis, storage: *store}]
cleanup: [{index: *store, high-watermark: 2M, low-watermark: 1M, only-if-unused-for: ${RETENTION}ms, interval: 1s}]
instances:
  - name: "*"
    services:
      - !cas {storage: *store}
      - !bytestream {storage: *store}
      - !action-cache {cache: *results}
      - !execution
        scheduler: !sql-scheduler {sql: *sql, storage: *store, action-cache: *results, property-set: !open-property-set }
      - !logstream {stream-storage: !redis-logstream-storage {redis: *redis}}
`;
}
