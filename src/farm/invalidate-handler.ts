import { execFile } from 'node:child_process';
import type { FlushOrder } from '../cache/flush/plan.ts';
import type { Services } from './farm.ts';

const TIME_LIMIT_MS = 30_000;

/** `/invalidateHandler`. There is no shell: the handle is one argument, whatever it holds. */
export function runInvalidateHandler(program: string, order: FlushOrder, services: Services): void {
  const { invalidateHandlers, notify, clock } = services;
  const run = (): Promise<void> =>
    new Promise((done) => {
      const child = execFile(
        program,
        [order.handle, order.action, order.resourceOnly ? 'ResourceOnly' : ''],
        (error) => {
          cancel();
          const problem = error?.signal === 'SIGKILL' ? 'it ran over the limit of 30 s' : error?.message;
          if (problem) notify('warn', `/invalidateHandler failed for ${order.handle}: ${problem}`, 'handler');
          done();
        },
      );
      child.stdin?.end();
      const cancel = clock.after(TIME_LIMIT_MS, () => {
        child.kill('SIGKILL');
        // Its own children may still hold the pipes open.
        child.stdout?.destroy();
        child.stderr?.destroy();
      });
    });
  const report = (error: Error): void => notify('warn', `/invalidateHandler cannot run: ${error.message}`, 'handler');
  if (!invalidateHandlers.add(() => run().catch(report))) {
    notify('warn', `/invalidateHandler is too far behind, and was skipped for ${order.handle}`, 'handler-queue');
  }
}
