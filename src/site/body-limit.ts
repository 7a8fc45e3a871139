import type { RequestContent } from '../http/message.ts';

/** `LimitRequestBody`, for a body that did not say its length. */
async function* limited(body: AsyncIterable<Buffer>, limit: number, onExcess: () => void): AsyncGenerator<Buffer> {
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > limit) {
      onExcess();
      throw new Error('the body is over LimitRequestBody');
    }
    yield chunk;
  }
}

export function withLimit(body: RequestContent, limit: number, onExcess: () => void): RequestContent {
  return {
    [Symbol.asyncIterator]: () => limited(body, limit, onExcess),
    get isComplete(): boolean | undefined {
      return body.isComplete;
    },
  };
}
