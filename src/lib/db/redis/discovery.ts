import { promises as dns } from 'node:dns';
import { gatherAnswers } from '../../async/gather.ts';
import { errorMessage, quote } from '../../errors.ts';
import { formatHostAndPort, type HostAndPort } from '../../net/hosts.ts';
import { SECOND } from '../../units.ts';
import type { RedisOptions } from './options.ts';
import { RedisSocket } from './socket.ts';

export interface RedisLocation extends HostAndPort {
  /** Sentinel raises this number at each failover. It is 0 without Sentinel. */
  readonly epoch: number;
}

const SENTINEL_TIMEOUT = 5 * SECOND;
const GRACE_MS = 250;
const SRV_MAX_AGE = 10 * SECOND;

/**
 * Says where the primary is: at the configured address, at that of a DNS SRV record, or where the Sentinels say. All of
 * those are asked, and the latest failover counts, since a Sentinel that is cut off with the old primary still names it.
 */
export class RedisDiscovery implements Disposable {
  readonly #options: RedisOptions;
  /** The connection to each Sentinel, with the question that is waiting on it. */
  readonly #sentinels = new Map<string, { socket: RedisSocket; asking?: Promise<RedisLocation | Error> }>();
  #resolved: { addresses: HostAndPort[]; at: number } | undefined;
  #latestEpoch = 0;
  #isClosed = false;

  constructor(options: RedisOptions) {
    this.#options = options;
  }

  async locate(): Promise<RedisLocation> {
    const addresses = await this.#listAddresses();
    if (this.#isClosed) throw new Error('the connection was closed');
    const { sentinel } = this.#options;
    if (!sentinel) return { ...(addresses[0] as HostAndPort), epoch: 0 };
    this.#closeSentinelsExcept(addresses);
    const attempts = addresses.map((address) => this.#ask(address, sentinel));
    // A Sentinel that has missed a known failover names the old primary, so its answer does not cut the wait for others.
    const isCurrent = (answer: RedisLocation | Error): boolean =>
      isLocation(answer) && answer.epoch >= this.#latestEpoch;
    const answers = await gatherAnswers(attempts, isCurrent, GRACE_MS);
    const [latest] = answers.filter(isLocation).toSorted((a, b) => b.epoch - a.epoch);
    if (!latest) throw new Error(answers.map(errorMessage).join('; '));
    // This may go down, because Sentinels that are set up anew count from 0 again.
    this.#latestEpoch = latest.epoch;
    return latest;
  }

  [Symbol.dispose](): void {
    this.#isClosed = true;
    this.#closeSentinelsExcept([]);
  }

  #closeSentinelsExcept(addresses: readonly HostAndPort[]): void {
    const kept = addresses.map(({ host, port }) => formatHostAndPort(host, port));
    for (const [name, { socket }] of this.#sentinels) {
      if (kept.includes(name)) continue;
      socket.close();
      this.#sentinels.delete(name);
    }
  }

  /** The last addresses of a record stay in use while DNS fails. */
  async #listAddresses(): Promise<readonly HostAndPort[]> {
    const { srvRecord, addresses } = this.#options;
    if (!srvRecord) return addresses;
    if (this.#resolved && performance.now() - this.#resolved.at < SRV_MAX_AGE) return this.#resolved.addresses;
    try {
      const records = await dns.resolveSrv(srvRecord);
      if (records.length === 0) throw new Error('it is empty');
      // The order must not depend on the DNS server's, because without Sentinel the first address is the one in use.
      records.sort((a, b) => a.priority - b.priority || b.weight - a.weight || a.name.localeCompare(b.name));
      this.#resolved = { addresses: records.map(({ name, port }) => ({ host: name, port })), at: performance.now() };
    } catch (error) {
      if (!this.#resolved) throw new Error(`cannot resolve the SRV record ${srvRecord}: ${errorMessage(error)}`);
      this.#resolved.at = performance.now();
    }
    return this.#resolved.addresses;
  }

  #ask(
    address: HostAndPort,
    { access, masterName }: NonNullable<RedisOptions['sentinel']>,
  ): Promise<RedisLocation | Error> {
    const name = formatHostAndPort(address.host, address.port);
    const known = this.#sentinels.get(name);
    if (known?.asking) return known.asking;
    const isOpen = known !== undefined && known.socket.problem === undefined;
    const entry = isOpen ? known : { socket: new RedisSocket(address, access), asking: undefined };
    this.#sentinels.set(name, entry);
    const question = (): Promise<RedisLocation> => askSentinel(entry.socket, masterName);
    entry.asking = (isOpen ? entry.socket.within(SENTINEL_TIMEOUT, question) : entry.socket.open(question))
      .catch((error) => new Error(`the Sentinel at ${name}: ${errorMessage(error)}`))
      .finally(() => {
        entry.asking = undefined;
      });
    return entry.asking;
  }
}

function isLocation(answer: RedisLocation | Error | undefined): answer is RedisLocation {
  return answer !== undefined && !(answer instanceof Error);
}

/**
 * `SENTINEL MASTER` has an address too, but names the old primary until a failover has ended. The epoch is read first,
 * so that the address is never older than it.
 */
async function askSentinel({ redis }: RedisSocket, masterName: string): Promise<RedisLocation> {
  const [state, address] = await Promise.allSettled([
    redis.call('SENTINEL', 'MASTER', masterName),
    redis.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', masterName),
  ]);
  if (address.status === 'rejected') throw address.reason;
  if (!Array.isArray(address.value)) throw new Error(`it watches no master named ${quote(masterName)}`);
  const fields = state.status === 'fulfilled' && Array.isArray(state.value) ? state.value : [];
  const epoch = Number(fields[fields.indexOf('config-epoch') + 1]) || 0;
  return { host: String(address.value[0]), port: Number(address.value[1]), epoch };
}
