import { CHECK_SEND_QUEUE_AFTER_MS } from './limits.ts';
import type { SendQueues } from './transport/send-queues.ts';
import type { Transport } from './transport/transport.ts';

/** Measures for how long a connection's output has stood still. */
export class SendProgress {
  /** The time in which bytes were waiting and the visitor took none. */
  blockedMs = 0;
  /** The time without a byte sent, whether or not there was one to send. */
  unsentMs = 0;
  private deliveredBytes = 0;
  /** What the kernel's send queue last held, once the visitor has been blocking for long. */
  private unacknowledgedBytes: number | undefined;

  constructor(private readonly transport: Transport) {}

  tick(elapsedMs: number, queues: SendQueues): void {
    this.checkSendQueue(queues);
    const { deliveredBytes, isBlocked } = this.transport;
    const sent = deliveredBytes - this.deliveredBytes;
    this.deliveredBytes = deliveredBytes;
    this.unsentMs = sent > 0 ? 0 : this.unsentMs + elapsedMs;
    this.blockedMs = isBlocked && sent === 0 ? this.blockedMs + elapsedMs : 0;
  }

  /**
   * The kernel takes more only once a third of its send buffer is free, which may be megabytes. So a visitor who seems
   * to have stopped is compared with the kernel's own count of what they have yet to acknowledge.
   */
  private checkSendQueue(queues: SendQueues): void {
    if (this.blockedMs < CHECK_SEND_QUEUE_AFTER_MS) {
      if (this.unsentMs === 0) this.unacknowledgedBytes = undefined;
      return;
    }
    const bytes = queues.bytesOf(this.transport.descriptor);
    if (bytes !== undefined && bytes < (this.unacknowledgedBytes ?? bytes)) this.blockedMs = 0;
    this.unacknowledgedBytes = bytes;
  }
}
