import { execFileSync } from 'node:child_process';
import { gzipSync } from 'node:zlib';
import { GiB } from '../../src/lib/units.ts';
import { blob } from './blobs.ts';
import { webServer } from './http.ts';

/**
 * A registry that has one image, made of a few of this host's programs and those in `more`. Returns the image's name by
 * tag and its `digest`, and the registry's `pages` and `requests`.
 */
export async function registry(scope, more = []) {
  const names = ['bash', 'sleep', 'cat', 'chmod', 'ls', 'rm', 'mkdir', 'wc', ...more];
  const programs = names.map((name) => `/usr/bin/${name}`);
  const libraries = execFileSync('ldd', programs, { encoding: 'utf8' }).match(/\/\S+(?= \(0x)/g);
  const tar = execFileSync('tar', ['-chf', '-', '--hard-dereference', ...programs, ...new Set(libraries)], {
    maxBuffer: GiB,
    stdio: 'pipe',
  });
  const describe = (type, { digest, data }) => ({
    mediaType: `application/vnd.oci.image.${type}`,
    digest: `sha256:${digest.hash}`,
    size: data.length,
  });
  const rootfs = { type: 'layers', diff_ids: [`sha256:${blob(tar).digest.hash}`] };
  const architecture = { x64: 'amd64' }[process.arch] ?? process.arch;
  const config = blob(
    JSON.stringify({ os: 'linux', architecture, rootfs, config: { Env: ['PATH=/usr/bin', 'FLAVOUR=tiny'] } }),
  );
  const layer = blob(gzipSync(tar, { level: 1 }));
  const mediaType = 'application/vnd.oci.image.manifest.v1+json';
  const manifest = blob(
    JSON.stringify({
      schemaVersion: 2,
      mediaType,
      config: describe('config.v1+json', config),
      layers: [describe('layer.v1.tar+gzip', layer)],
    }),
  );
  const sendManifest = (response) => response.writeHead(200, { 'content-type': mediaType }).end(manifest.data);
  const { port, pages, requests } = await webServer(
    {
      '/v2/': '{}',
      '/v2/tiny/manifests/1': sendManifest,
      [`/v2/tiny/manifests/sha256:${manifest.digest.hash}`]: sendManifest,
      ...Object.fromEntries([config, layer].map(({ digest, data }) => [`/v2/tiny/blobs/sha256:${digest.hash}`, data])),
    },
    { scope },
  );
  return { image: `docker://127.0.0.1:${port}/tiny:1`, digest: `sha256:${manifest.digest.hash}`, pages, requests };
}
