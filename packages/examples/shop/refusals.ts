// The shop's typed refusals. A service that lists one in `errors` is thrown it as itself, whichever service refused.
import { HttpException, HttpStatus } from '@nestjs/common';

export class OutOfStock extends HttpException {
  constructor(
    readonly supplier: string,
    readonly product: string,
  ) {
    const message = `${supplier} has too few of ${product}`;
    super({ message, product }, HttpStatus.UNPROCESSABLE_ENTITY);
  }
}

export class CardDeclined extends HttpException {
  constructor(readonly cents: number) {
    super({ message: 'the card was declined', cents }, HttpStatus.PAYMENT_REQUIRED);
  }
}
