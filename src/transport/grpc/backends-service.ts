import type { BackendMonitor } from '../../lib/health/backend-monitor.ts';
import { Backends } from '../../protocol/proto/backends.ts';
import { defineService, type RpcService } from './service.ts';

/** Creates the service `kiln.v1.Backends`, which `kiln doctor` calls. */
export function createBackendsService(monitor: BackendMonitor): RpcService {
  return defineService(Backends, {
    async checkBackends() {
      const reports = await monitor.checkAll();
      return {
        backends: reports.map((report) => ({ ...report, users: [...report.users], warnings: [...report.warnings] })),
      };
    },
  });
}
