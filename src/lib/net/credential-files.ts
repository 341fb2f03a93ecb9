import type { X509Certificate } from 'node:crypto';
import type { Clock } from '../clock.ts';
import { type FileSource, type Reloadable, type ReloadTelemetry, WatchedFiles } from '../fs/reloadable.ts';
import { DAY, SECOND } from '../units.ts';
import { type CertificateUse, isUsable, judgeCertificates } from './certificate-validity.ts';
import {
  type ClientTls,
  type ClientTlsFiles,
  parseCertificates,
  readClientTls,
  readServerTls,
  type ServerTls,
  type ServerTlsFiles,
} from './tls.ts';

export interface CredentialFilesDeps extends ReloadTelemetry {
  readonly clock: Clock;
  /** Whether to log expiry. It is off in a server's secondary processes, whose files are the primary's. */
  readonly warnsOfExpiry?: boolean;
}

interface LoadedCertificates {
  readonly file: string;
  readonly use: CertificateUse;
  readonly certificates: readonly X509Certificate[];
  cancelCheck(): void;
}

const EXPIRY = {
  name: 'kiln_certificate_expiry_timestamp_seconds',
  help: 'When the certificate in use expires, as a Unix time. A file of CAs reports the one that lasts longest.',
  labels: ['file', 'use'],
} as const;

/**
 * Keeps the certificates, keys and tokens of one server, worker or runner current, and warns when a certificate is
 * near or past its expiry. Users of the same files share one copy.
 */
export class CredentialFiles implements Disposable {
  readonly #deps: CredentialFilesDeps;
  readonly #watched = new Map<string, WatchedFiles<unknown>>();
  readonly #loaded = new Map<string, LoadedCertificates>();

  constructor(deps: CredentialFilesDeps) {
    this.#deps = deps;
  }

  watchServerTls(files: ServerTlsFiles): Reloadable<ServerTls> {
    const { cert, key, clientCa } = files;
    const paths = [cert, key, ...(clientCa ? [clientCa] : [])] as const;
    return this.#watchTls(
      { name: "the server's certificate", paths, read: () => readServerTls(files) },
      cert,
      clientCa,
    );
  }

  /** Returns undefined if the client has no files. */
  watchClientTls(files: ClientTlsFiles): Reloadable<ClientTls> | undefined {
    const { clientCert, clientKey, serverCert, extraServerCert } = files;
    const [first, ...rest] = [clientCert, clientKey, serverCert ?? extraServerCert].filter(
      (path) => path !== undefined,
    );
    if (!first) return undefined;
    const name = clientCert ? 'the client certificate' : "the server's CA";
    return this.#watchTls({ name, paths: [first, ...rest], read: () => readClientTls(files) }, clientCert, serverCert);
  }

  /** Sources with the same name and paths must read the same value. */
  watch<T>(source: FileSource<T>, onLoad?: (value: T) => void): Reloadable<T> {
    const key = JSON.stringify([source.name, ...source.paths]);
    const known = this.#watched.get(key);
    if (known) return known as Reloadable<T>;
    const watched = new WatchedFiles(source, this.#deps);
    this.#watched.set(key, watched as WatchedFiles<unknown>);
    onLoad?.(watched.current);
    if (onLoad) watched.onChange(onLoad);
    return watched;
  }

  [Symbol.dispose](): void {
    for (const watched of this.#watched.values()) watched[Symbol.dispose]();
    for (const { cancelCheck } of this.#loaded.values()) cancelCheck();
  }

  #watchTls<Tls extends ClientTls>(source: FileSource<Tls>, certFile?: string, caFile?: string): Reloadable<Tls> {
    let inUse: Buffer | undefined;
    const read = (): Tls => {
      const tls = source.read();
      if (inUse && tls.cert) this.#assertNoWorse(certFile, tls.cert, inUse);
      return tls;
    };
    return this.watch({ ...source, read }, ({ cert, ca }) => {
      inUse = cert;
      if (certFile && cert) this.#load(certFile, 'chain', cert);
      if (caFile && ca) this.#load(caFile, 'authorities', ca);
    });
  }

  /** A certificate that works is not replaced by one that does not. One that is not valid yet is taken once it is. */
  #assertNoWorse(file: string | undefined, offered: Buffer, inUse: Buffer): void {
    const now = this.#deps.clock.now();
    const validity = judgeCertificates(parseCertificates(offered), 'chain', now);
    if (isUsable(validity) || !isUsable(judgeCertificates(parseCertificates(inUse), 'chain', now))) return;
    throw new Error(`the certificate ${file} ${validity.description}`);
  }

  #load(file: string, use: CertificateUse, pem: Buffer): void {
    const { metrics, clock, warnsOfExpiry = true } = this.#deps;
    const key = `${use} ${file}`;
    const earlier = this.#loaded.get(key);
    earlier?.cancelCheck();
    const loaded = { file, use, certificates: parseCertificates(pem), cancelCheck: () => {} };
    this.#loaded.set(key, loaded);
    if (warnsOfExpiry) this.#checkValidity(loaded);
    if (earlier) return;
    metrics?.gauge(EXPIRY, () => {
      const { certificates } = this.#loaded.get(key) ?? loaded;
      return [[{ file, use }, judgeCertificates(certificates, use, clock.now()).expiresAt / SECOND]];
    });
  }

  /** Logs what is wrong with a certificate now, at each change of its state, and once a day in between. */
  #checkValidity(loaded: LoadedCertificates): void {
    const { log, clock } = this.#deps;
    const { state, description, changesAt } = judgeCertificates(loaded.certificates, loaded.use, clock.now());
    const problem = `the ${loaded.use === 'chain' ? 'certificate' : 'CA certificate'} ${loaded.file} ${description}`;
    const advice = 'replace the file, which needs no restart';
    if (state === 'expiring') log.warn(`${problem}; ${advice}`);
    else if (state === 'expired') log.error(`${problem}, so new connections fail; ${advice}`);
    else if (state === 'not yet valid') log.error(`${problem}, so new connections fail; check this machine's clock`);
    loaded.cancelCheck = clock.after(Math.min(DAY, changesAt - clock.now()), () => this.#checkValidity(loaded));
  }
}
