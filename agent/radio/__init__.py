"""Link rates from the wireless drivers."""
