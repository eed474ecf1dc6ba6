"""Earlier results, and how far a solve has moved from them."""
