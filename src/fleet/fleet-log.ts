// Logs a node's trouble with Redis and its recovery, without the password.

import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';

export class FleetLog {
  /** Whether the log's last word on the stream is that it cannot be followed. */
  hasReportedFailure = false;
  /** Part of a failure's topic, so that the first failure after each recovery is logged. */
  private recoveries = 0;
  private readonly secrets: readonly string[];

  constructor(
    address: string,
    private readonly stream: string,
    private readonly notify: Notify,
  ) {
    const { password } = new URL(address);
    this.secrets = [address, password, decodeURIComponent(password)].filter(Boolean);
  }

  following(): void {
    this.hasReportedFailure = false;
    this.recoveries++;
    this.notify('info', `following the fleet's stream ${this.stream}`);
  }

  cannotFollow(error: unknown): void {
    this.hasReportedFailure = true;
    const message = `cannot follow the fleet's stream: ${this.redact(error)}`;
    this.notify('error', message, `${this.recoveries} ${message}`);
  }

  redact(error: unknown): string {
    return this.secrets.reduce((text, secret) => text.replaceAll(secret, '(hidden)'), describeError(error));
  }
}
